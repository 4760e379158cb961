"""What spoils (n, height, width) frames on their way to a file. Each trouble returns new frames."""

import cv2
import numpy as np

from .scenes import blurred, photograph, spots


def _coordinates(frames):
    return np.meshgrid(*(np.linspace(-1, 1, side) for side in frames.shape[1:]), indexing="ij")


def contrast(frames):
    """The strength of the frames' detail, so that a trouble can be made to matter and not to drown them."""
    return float(np.median([(frame - blurred(frame, 3)).std() for frame in frames[:: len(frames) // 4 + 1]]))


# In front of the sensor


def exposure(random, frames):
    y, x = _coordinates(frames)
    gain, across, down = random.uniform([0.35, -0.2, -0.2], [1.1, 0.2, 0.2], (len(frames), 3)).T[
        ..., None, None
    ]
    return frames * gain * (1 + across * x + down * y)


def defocus(random, frames):
    return np.array([blurred(frame, random.uniform(1, 2) * (random.random() < 0.3)) for frame in frames])


def occluders(random, frames):
    """Three pieces of one bold picture hide up to a quarter of each frame, and often match each other."""
    frames, cover = frames.copy(), photograph(random, np.multiply(frames.shape[1:], 2), "astronaut")[::-1]
    rows, columns = (int(side * random.uniform(0.15, 0.29)) for side in frames.shape[1:])
    for frame in frames:
        for _ in range(3):
            (top, left), (v, u) = random.integers(np.subtract([frame.shape, cover.shape], [rows, columns]))
            frame[top : top + rows, left : left + columns] = cover[v : v + rows, u : u + columns]
    return frames


def dust(random, frames):
    places = random.uniform(0, frames.shape[1:], (frames[0].size // 2000 + 2, 2))
    return frames * (1 - np.clip(spots(frames.shape[1:], places, random.uniform(1, 2.5)), 0, 1) * 0.3)


def field_stop(random, frames):
    """A round field with a soft rim, and noise outside it too."""
    rim = np.hypot(*_coordinates(frames)) - random.uniform(0.85, 1.05)
    return frames * np.clip(0.5 - rim * min(frames.shape[1:]) / 6, 0, 1)


def bands(random, frames):
    """Electrical interference along rows or columns, whose phase jumps from frame to frame."""
    along = _coordinates(frames)[(random.random() < 0.3 and 1) or 0] * random.uniform(15, 45)
    return frames + 2 * contrast(frames) * np.sin(along + random.uniform(0, 7, (len(frames), 1, 1)))


# Behind it


def impulses(random, frames):
    struck = random.random(frames.shape) < random.uniform(0.02, 0.2)
    return np.where(struck, random.integers(2, size=frames.shape), frames.clip(0, 1))


def aperture(random, frames):
    return frames * (np.hypot(*_coordinates(frames)) < random.uniform(0.85, 1.05))


def margins(random, frames):
    frames, value = frames.copy(), random.choice([0, 0, 0.5, 1])
    for frame in frames:
        rows, columns = random.integers(np.array(frame.shape) // 8)
        frame[:rows] = frame[:, frame.shape[1] - columns :] = value
    return frames


def gaps(random, frames):
    y, x = np.indices(frames.shape[1:])
    stripes = (y + 0.15 * x + random.integers(36, size=(len(frames), 1, 1))) % 36 < 6
    return np.where(stripes & (random.random((len(frames), 1, 1)) < 0.6), 0, frames)


def caption(random, frames):
    frames, (height, width) = frames.copy(), frames.shape[1:]
    for index, frame in enumerate(frames):
        ink = np.zeros(frame.shape, np.uint8)
        for row, text in ((height // 7, "CAM 2 north"), (height - 4, f"12:07:{index:02}")):
            cv2.putText(ink, text, (3, row), cv2.FONT_HERSHEY_SIMPLEX, min(height, width) / 260, 255)
        frame += (1 - frame) * ink / 255
    return frames


OPTICAL = (exposure, defocus, occluders, dust, field_stop, bands)
DIGITAL = (impulses, aperture, margins, gaps, caption)
