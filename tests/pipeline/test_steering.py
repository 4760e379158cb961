import json

import cv2
import numpy as np
import pytest
import tifffile

from tests.support.runs import (
    align,
    matrices_of,
    read_layer,
    read_run,
    refusal,
    shift_error,
    shifted,
    write_frames,
)


def test_the_reference_comes_out_untouched(tmp_path, out):
    pixels, places = shifted()
    tifffile.imwrite(tmp_path / "a:b.tif", pixels)
    assert "as in a:b.tif:0" in refusal(tmp_path / "a:b.tif", out, "--reference", "a:b.tif")
    align(
        tmp_path / "a:b.tif", out, "--reference", "a:b.tif:4", "--transform", "affine", "--outputs", "aligned"
    )
    assert (matrices_of(out)[4] == np.eye(3)).all()
    assert (tifffile.imread(out / "aligned" / "a:b.tif")[4] == pixels[4]).all()
    assert np.abs([image["shift"] for image in read_run(out)["images"]] - (places - places[4])).max() < 0.1


def test_a_failed_frame_cannot_be_the_reference(frames, out):
    write_frames(frames, [np.zeros((48, 64), np.uint8)], "blank.png")
    assert "could not be aligned" in refusal(frames, out, "--reference", frames / "blank.png")


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("by", ["--roi", "--mask", "--channel"])
def test_the_chosen_part_drives_the_alignment(tmp_path, out, by, side):
    parts, places = zip(shifted(seed=1), shifted(seed=2), strict=True)
    if by == "--channel":
        pixels, choice = np.stack([parts[1], parts[1], parts[0]], axis=3), side  # OpenCV writes BGR
    else:
        pixels, choice = np.concatenate(parts, axis=2), f"{64 * side},0,64,48"
    if by == "--mask":
        choice = tmp_path / "mask.png"
        cv2.imwrite(str(choice), np.tile(np.arange(128) // 64 == side, (48, 1)).astype(np.uint8))
    align(write_frames(tmp_path / "frames", pixels), out, by, choice, "--outputs", "none")
    assert shift_error(matrices_of(out), places[side]) < 0.1


def test_starts_reach_frames_in_and_out_of_the_sample(tmp_path, out, small_pieces):
    pixels, places = shifted(8, reach=14)
    images = [
        {"name": f"f{index}.jpg", "matrix": [[1, 0, round(x) + 100], [0, 1, round(y)], [0, 0, 1]]}
        for index, (x, y) in enumerate(places)
    ]
    starts = {"format": "tfmttp-transforms", "version": 1, "output_size": {"width": 64, "height": 48}}
    (tmp_path / "starts.json").write_text(json.dumps(starts | {"images": images}))
    (tmp_path / "p.yaml").write_text("search: off\npyramid: off\noutputs: none\ninit: starts.json")
    align(write_frames(tmp_path / "frames", pixels), out, "--config", tmp_path / "p.yaml")
    assert shift_error(matrices_of(out), places) < 0.1

    others = write_frames(tmp_path / "others", pixels, "g{}.png")
    assert "names none of these" in refusal(others, tmp_path / "o", "--init", tmp_path / "starts.json")


def test_a_unitary_file_keeps_every_frame_in_the_fit(frames, tmp_path, out, small_pieces):
    write_frames(frames, [np.zeros((48, 64), np.uint8)], "f6.png")
    np.save(tmp_path / "u.npy", np.linalg.qr(np.eye(7) + 1)[0])
    result = align(frames, out, "--unitary", tmp_path / "u.npy", "--verbose")
    assert "7 of them in the sample" in result.stderr
    difference = read_layer(out, "aligned").astype(float) - read_layer(out, "denoised")
    assert np.abs(difference[:6, 8:-8, 8:-8]).mean() < 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--reference", "f1.jpg"), "Did you mean f1.png"),
        (("--roi", "10,10,60,10"), "reaches outside f0.png, which is 64×48"),
        (("--channel", 1), "no channel 1"),
        (("--fill", 256), "from 0 to 255"),
        (("--mask", "small.png"), "is 4×4 and f0.png is 64×48"),
        (("--mask", "corner.png", "--roi", "5,5,9,9"), "zero inside the roi"),
        (("--mask", "absent.png"), "absent.png"),
        (("--init", "absent.json"), "absent.json"),
        (("--config", "absent.yaml"), "absent.yaml"),
        (("--method", "rasl", "--p", 0.7), "does not use p"),
    ],
)
def test_steering_that_does_not_fit_the_batch_is_refused(frames, out, monkeypatch, arguments, message):
    monkeypatch.chdir(frames.parent)
    cv2.imwrite("small.png", np.ones((4, 4), np.uint8))
    cv2.imwrite("corner.png", np.pad(np.ones((4, 4), np.uint8), ((0, 44), (0, 60))))
    assert message in refusal(frames, out, *arguments)
