"""Draw the README's picture from a run on the sample frames: python sample_data/draw.py RUN PICTURE."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

SHOWN = 4
GAP, LABEL_WIDTH, HEADING_HEIGHT = 4, 84, 24


def main(run: Path, picture: Path) -> None:
    folders = {"input": Path(__file__).with_name("frames")}
    folders |= {layer: run / layer for layer in ("aligned", "denoised", "sparse")}
    rows = {
        name: np.array([Image.open(path) for path in sorted(folder.glob("*.png"))])
        for name, folder in folders.items()
    }
    count, height, width, _ = rows["input"].shape
    headings = [*(f"frame {index}" for index in range(SHOWN)), f"mean of all {count}"]
    lefts = [LABEL_WIDTH + column * (width + GAP) for column in range(len(headings))]
    sheet = Image.new("RGB", (lefts[-1] + width + GAP, HEADING_HEIGHT + len(rows) * (height + GAP)), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(15)
    for left, heading in zip(lefts, headings, strict=True):
        pen.text((left + width / 2, HEADING_HEIGHT / 2), heading, "black", font, "mm")
    for row, (name, images) in enumerate(rows.items()):
        top = HEADING_HEIGHT + row * (height + GAP)
        pen.text((LABEL_WIDTH - 8, top + height / 2), name, "black", font, "rm")
        mean = images.mean(axis=0).round().astype(np.uint8)
        for left, image in zip(lefts, [*images[:SHOWN], mean], strict=True):
            sheet.paste(Image.fromarray(image), (left, top))
    sheet.save(picture, optimize=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
