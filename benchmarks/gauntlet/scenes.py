"""What a camera may look at. A scene is a list of pictures of one `shape`, one for each frame."""

from functools import cache

import cv2
import numpy as np
from skimage import data

PHOTOGRAPHS = (
    "astronaut", "brick", "camera", "cell", "chelsea", "coffee", "coins", "grass", "gravel",
    "hubble_deep_field", "immunohistochemistry", "moon", "page", "retina", "rocket", "text",
)  # fmt: skip


def blurred(image, sigma):
    return cv2.GaussianBlur(np.float32(image), (0, 0), sigma) if sigma else np.float32(image)


@cache
def _photograph(name):
    picture = getattr(data, name)()
    return np.float32(picture.mean(axis=2) if picture.ndim == 3 else picture) / 255


def photograph(random, shape, name=None):
    """A part of a photograph, at a random scale, in which there is something to see."""
    picture = _photograph(name or random.choice(PHOTOGRAPHS))
    least = max(np.divide(shape, picture.shape)) * 1.01
    scale = random.uniform(least, max(least, min(1, 2 * least)))
    picture = blurred(cv2.resize(blurred(picture, 0.4 / min(scale, 1)), None, fx=scale, fy=scale), 0.5)
    corners = random.integers(np.subtract(picture.shape, shape) + 1, size=(3, 2))
    parts = [picture[top : top + shape[0], left : left + shape[1]] for top, left in corners]
    return max(parts, key=lambda part: np.median(np.abs(part - blurred(part, 3))))


def texture(random, shape, sigma):
    field = blurred(random.normal(size=shape), sigma)
    return field / field.std()


def spots(shape, places, sigma, heights=1.0):
    """Gaussian spots at (n, 2) rows and columns."""
    rows, columns = (
        np.exp(-((np.arange(shape[k]) - places[:, k, None]) ** 2) / 2 / sigma**2) for k in (0, 1)
    )
    return np.float32((rows.T * heights) @ columns)


def _scattered(random, shape, spacing):
    return random.uniform(0, shape, (max(6, shape[0] * shape[1] // spacing**2), 2))


def fixed(random, shape, count):
    return [photograph(random, shape)] * count


def sections(random, shape, count):
    """Slices through a volume of membranes, each like its near neighbours only."""
    depth, grain = random.uniform(3, 6), random.uniform(2, 4)
    planes = np.array([texture(random, shape, grain) for _ in range(count + int(4 * depth))])
    mix = np.exp(-((np.arange(len(planes)) - np.arange(count)[:, None] - 2 * depth) ** 2) / 2 / depth**2)
    volume = np.tensordot(np.float32(mix / np.linalg.norm(mix, axis=1, keepdims=True)), planes, 1)
    return list(0.65 - 0.4 * np.exp(-(volume**2) / 0.15) + 0.06 * volume)


def crawling(random, shape, count):
    """Cells that each wander off on a faint, still dish."""
    dish, places = 0.4 + 0.015 * texture(random, shape, 1.5), _scattered(random, shape, 24)
    speeds = random.normal(0, random.uniform(0.2, 0.6), places.shape)
    pictures = []
    for _ in range(count):
        speeds = 0.9 * speeds + random.normal(0, 0.2, places.shape)
        places = places + speeds
        pictures.append(dish + 0.5 * spots(shape, places, 3) - 0.3 * spots(shape, places, 5))
    return pictures


def colony(random, shape, count):
    """A colony whose rim advances over a dish, and whose cells swell where they are."""
    dish, places = 0.3 + 0.015 * texture(random, shape, 1.5), _scattered(random, shape, 9)
    reach = np.linalg.norm(places - np.multiply(shape, random.uniform(0.4, 0.6, 2)), axis=1) / min(shape)
    return [
        dish + 0.3 * spots(shape, places, 1.8 + 0.8 * age, np.clip(15 * (0.1 + 0.25 * age - reach), 0, 1))
        for age in np.linspace(0, 1, count)
    ]


def focus_sweep(random, shape, count):
    """A tilted specimen, across which the sharp band travels."""
    picture = photograph(random, shape)
    stack = np.array([blurred(picture, sigma) for sigma in range(7)])
    depth = np.linspace(0, 1, shape[1])
    blurs = np.clip(8 * np.abs(depth - np.linspace(0.2, 0.8, count)[:, None]), 0, 6)
    shares = np.clip(1 - np.abs(blurs[:, None] - np.arange(7)[:, None]), 0, 1)
    return list(np.einsum("nsx,syx->nyx", np.float32(shares), stack))


def eclipse(random, shape, count):
    """A dark disc slides over a mottled bright one."""
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    radius = 0.28 * min(shape)

    def disc(across, down):
        return 1 / (1 + np.exp(np.clip(1.2 * (np.hypot(x - across, y - down) - radius), -30, 30)))

    sun = disc(0, 0) * (0.8 - 0.2 * (x * x + y * y) / radius**2 + 0.02 * texture(random, shape, 1.5))
    return [
        np.float32(0.05 + sun * (1 - disc(at * radius, 0.3 * radius))) for at in np.linspace(2.1, 0.8, count)
    ]


def relief(random, shape, count):
    """A bumpy matt surface under a light that moves."""
    albedo, height = 0.4 + 0.6 * photograph(random, shape), 2.5 * texture(random, shape, 4)
    normals = np.dstack([*np.gradient(height), np.ones(shape)])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    lights = np.column_stack([random.uniform(-0.9, 0.9, (count, 2)), np.ones(count)])
    return [np.float32(albedo * (0.1 + 0.6 * np.maximum(normals @ light, 0))) for light in lights]


def flashing(random, shape, count):
    """Cells that light up and fade, in a tissue."""
    places = _scattered(random, shape, 20)
    tissue = 0.3 + 0.03 * texture(random, shape, 2.5) + 0.15 * spots(shape, places, 3)
    glow, pictures = np.zeros(len(places)), []
    for _ in range(count):
        glow = np.maximum(0.8 * glow, random.random(len(places)) < 0.05)
        pictures.append(tissue + 0.4 * spots(shape, places, 3, glow))
    return pictures


EVOLVING = (sections, crawling, colony, focus_sweep, eclipse)
SCENES = (fixed, relief, flashing, *EVOLVING)
