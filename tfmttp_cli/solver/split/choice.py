"""`errors: auto`: whether what comes and goes in a batch is in its way, or is what it was recorded for."""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from ..geometry.pyramid import gradients
from ..running import evenly
from .background import Background, Sighting
from .dials import FAINTEST
from .noise import Noise
from .objects import LEAST_FRAMES
from .stacks import masked_quantile, pooled

_MOST_FRAMES, _MOST_OBJECTS = 24, 3  # the boldest objects of each frame speak for the others
_POOLED = 0.2  # what pooling leaves of the energy of resampled noise
_AROUND, _GAPS, _OUTLINE = (np.ones((side, side), np.uint8) for side in (3, 5, 7))
_NOISE_SPREAD = 3  # times its mean, which the pooled energy of noise seldom exceeds
_TEXTURE_NOISE = 4  # two frames' noise, each doubled by the photons of a flash
_ECHO = 0.25  # a frame shows an object again if it has this share of its height
_LASTING, _LEAST_RUN = 0.25, 5  # a share of the frames, and a count
_STEADY = 0.05  # of the variance of an object's own texture
_SAME_SHAPE = 0.7  # a fading flash keeps a squared correlation above 0.8; a sliding thing falls to about 0.5
_FLAT_TOP = 0.33  # the share of a thing that is near its peak: 0.21 for a Gaussian
_LARGEST_FLASH = 0.05  # of the frame: a larger one is more likely a cloud
_CAUTION = 2  # to take out a signal is worse than to leave an object in
_CALM, _APART = 0.3, 500  # an object has so many times the energy that this share of the frames have there
_MOST_DENSE = 1.5  # times the energy of the objects: a road under trees has 1.3, and crawling cells 1.8
_MOST_UNREST = 0.11  # halfway, as a ratio, between a busy road and a field of crawling cells
_MOST_CHANGE = 0.02  # of the frames' variance: a sharp edge in a burst has 0.01, and one that slides 0.6
_SLIGHT = 0.01  # of the margins


def weigh_objects(
    sighting: Sighting, trust: np.ndarray, background: Background, noises: Sequence[Noise]
) -> np.ndarray:
    """The energy of what the background leaves of consecutive frames, noise aside.

    It has three parts: objects that pass, objects that stay put, and change that is not sparse.
    """
    objects, seen, noise = sighting.objects, trust > 0.5, background.tolerance.noise
    energy = sighting.energy
    if len(objects) >= LEAST_FRAMES and objects.any():
        objects = objects & (energy > _APART * (masked_quantile(energy, seen, 0, _CALM) - noise))
    excess = _beyond_noise(energy, background)
    held = excess[objects].sum(dtype=float) * (1 - _displaced(sighting, seen, background))
    boldest = _boldest(sighting, background, noises)
    return np.append(held * boldest / (boldest.sum() or 1), excess.sum(dtype=float) - held)


def _displaced(sighting: Sighting, seen: np.ndarray, background: Background) -> float:
    """The share of the objects that are parts of the background out of place, such as a raised arm.

    A thing in front adds its outline to the frame. A part that has moved also takes one as bold away.
    """
    some = _marked_frames(sighting)
    scenes, lost, changed = background.light.render(sighting.coefficients[some]).mean(axis=1), 0.0, 1e-20
    for index, scene in zip(some, scenes, strict=True):
        body = cv2.morphologyEx(sighting.objects[index].view(np.uint8), cv2.MORPH_CLOSE, _GAPS)
        outline = (body - cv2.erode(body, _OUTLINE)) * cv2.erode(seen[index].view(np.uint8), _AROUND)
        change = np.array(gradients(sighting.residual[index])) * outline
        lost -= float(np.vdot(change, gradients(scene)))
        changed += float(np.vdot(change, change))
    return min(max(2 * lost / changed, 0), 1)


def _marked_frames(sighting: Sighting) -> list[int]:
    return evenly(np.flatnonzero(sighting.objects.any(axis=(1, 2))).tolist(), _MOST_FRAMES)


def _boldest(sighting: Sighting, background: Background, noises: Sequence[Noise]) -> np.ndarray:
    """The energy of the boldest objects: of those that pass, and of those that stay put."""
    residual, energies = pooled(sighting.residual), np.zeros(2)
    fluorescent = any(noise.counts_photons for noise in noises)
    noise = _POOLED * background.tolerance.noise
    for index in _marked_frames(sighting):
        sizes = np.abs(residual[index]) * sighting.objects[index]
        for _ in range(_MOST_OBJECTS):
            if not (peak := sizes.max()):
                break
            # Marks run together in a busy frame, so each thing is taken down to a share of its own height.
            labels = cv2.connectedComponents((sizes > _ECHO * peak).view(np.uint8))[1]
            body = (labels == labels.flat[sizes.argmax()]).view(np.uint8)
            pixels = np.flatnonzero(cv2.dilate(body, _AROUND))
            views = residual.reshape(len(residual), -1).take(pixels, axis=1)
            inner = cv2.erode(body, _AROUND).take(pixels) > 0
            glows = views[index].sum() > np.abs(views[index]).sum() / 2
            # In a dim recording, added light is the signal even if it travels, as a wave or a vesicle does.
            stays = glows and (fluorescent or _is_lone_flash(sighting, index, body > 0))
            stays = stays or _stays_put(views, index, inner, glows, float(noise.take(pixels).mean()))
            energies[int(stays)] += np.square(sizes.take(pixels)).sum()
            sizes.put(pixels, 0)
    return energies


def _stays_put(views: np.ndarray, index: int, inner: np.ndarray, glows: bool, noise_variance: float) -> bool:
    """Whether the other frames that show an object show the same thing, brighter or fainter, or it lasts.

    `views` is (n, pixels) of the object and its rim, and `inner` tells the pixels well inside it.
    """
    own, noise = views[index], noise_variance * views.shape[1] + 1e-20
    energies = np.maximum(np.square(views).sum(axis=1) - noise, noise)
    heights = views @ own / energies[index]
    echoes = heights > _ECHO
    gaps = np.cumsum(~echoes)
    run = echoes & (gaps == gaps[index])
    # What stands and waits, or lies behind a front that advances, is the same from frame to frame.
    lasts = run.sum() >= max(_LASTING * len(run), _LEAST_RUN)
    if lasts and np.median(np.square(np.diff(views[run], axis=0))) < max(
        _TEXTURE_NOISE * noise_variance, _STEADY * own.var()
    ):
        return True
    echoes[index] = False
    # At other times other cells may overlap it, so the frames of the same event say most.
    event = echoes & run
    if not (echoes := event if event.any() else echoes).any():
        return False
    same_outline = np.median((np.square(heights) * energies[index] / energies)[echoes]) > _SAME_SHAPE
    same_texture = True
    if inner.any():  # different things may fill one doorway
        expected = np.outer(heights[echoes], own[inner])
        misses = (views[echoes][:, inner] - expected).var(axis=1)
        same_texture = np.median(misses - expected.var(axis=1)) < _TEXTURE_NOISE * noise_variance
    # A scarf recurs in place too, but it is either there or not, and it seldom only adds light.
    fades = (heights[event] < 2 * _ECHO).any()
    return bool(same_outline and same_texture and (glows or fades))


def _is_lone_flash(sighting: Sighting, index: int, body: np.ndarray) -> bool:
    """A small peak of light between two empty frames. What passes would show in them, or have a flat top."""
    values = sighting.residual[index][body]
    alone = sighting.objects[max(index - 1, 0) : index + 2].any(axis=(1, 2)).sum() == 1
    peaked = (values > (1 - _ECHO) * values.max()).sum() < _FLAT_TOP * (values > _ECHO * values.max()).sum()
    return bool(alone and peaked and body.mean() < _LARGEST_FLASH)


def choose_errors(background: Background, energies: np.ndarray) -> str:
    """`energies` is the sum of what `weigh_objects` gave.

    Objects are taken out if they are about half of what changes, and there is a background behind them.
    """
    passing, staying, dense = energies
    in_the_way = passing > _CAUTION * staying and staying + dense < _MOST_DENSE * passing
    return "objects" if in_the_way and background.unrest < _MOST_UNREST else "pixels"


def tally_change(sighting: Sighting, trust: np.ndarray, background: Background) -> np.ndarray:
    """(3, height, width): the energy of all change, the frames that see, and those that miss."""
    seen = trust > 0.9
    change = _beyond_noise(sighting.energy, background) * seen
    return np.array([each.sum(axis=0, dtype=np.float32) for each in (change, seen, trust < 0.1)])


def fills_margins(errors: str, tally: np.ndarray) -> bool:
    """Whether L is known outside a frame: it is the background, or the frames that see those places agree."""
    change, seen, missed = tally
    return errors == "objects" or bool(missed[change > _MOST_CHANGE * seen].sum() <= _SLIGHT * missed.sum())


def _beyond_noise(energy: np.ndarray, background: Background) -> np.ndarray:
    return np.maximum(energy - (_NOISE_SPREAD * background.tolerance.noise + np.float32(FAINTEST**2)), 0)
