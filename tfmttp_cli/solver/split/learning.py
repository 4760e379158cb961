"""Learning the background from a sample of the frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from .background import Background
from .consensus import consensus
from .light import FIXED_TERMS, PLAIN_TERMS, TONED_TERMS, Light, fixed_terms
from .noise import Noise
from .objects import LEAST_FRAMES, Tolerance, find_objects
from .stacks import masked_quantile, pooled, pooled_energy, some_pixels, usual_energies

_ROUNDS = 6
_MOST_SLICES = 24
_HUBER = 3  # times a frame's usual energy: beyond it, a pixel pulls no harder
_FAINTEST = 0.04  # of a frame's contrast: about what compression and resampling do to a still picture
_SHADING_MISSED = 0.1  # the share of a change of light, in energy, that the slices may miss
_DETAIL_MISSED = 0.03  # the same for the scene's own detail, which a change of focus can wipe out
_ABOVE_NOISE = 0.7  # of the noise's variance; the median square of pure noise is 0.455
_WIDESPREAD = 0.1  # of a slice's mean square, likewise
_FREE = 1e4  # the variance of a coefficient that no prior holds
_EMPTY = 5e-4  # of the variance of the frames
_CLIPPED = 0.02  # of the range of values, below its top


def fit_background(frames: np.ndarray, trust: np.ndarray, noises: Sequence[Noise], shrink: int) -> Background:
    """A robust low-rank fit to frames that were reduced `shrink` times.

    It starts from what the frames agree on, and admits a slice only if many frames and much of the picture
    share it. Light is thus learnt, and a passing object is not.
    """
    values = some_pixels(frames)
    offset, top = float(np.quantile(values, 0.01)), float(values.max())
    scale = float(values.std(dtype=float)) or 1.0
    frames = (frames - np.float32(offset)) / np.float32(scale)
    gains, scene = consensus(frames, trust)
    variances = [
        noise.variance_of_mean(plane * scale + offset, shrink)
        for noise, plane in zip(noises, scene, strict=True)
    ]
    noise = (np.mean(variances, axis=0) / scale**2).astype(np.float32)
    least = _FAINTEST**2 * float(np.median(some_pixels(frames).var(axis=2)))

    light, coefficients = _first_light(scene, gains)
    coefficients = light.regress(frames, trust, coefficients, 4)
    for turn in range(_ROUNDS):
        residual = frames - light.render(coefficients)
        energy = pooled_energy(residual, trust)
        tolerance, calm = _tolerance(energy, trust, light, coefficients, noise, least)
        if turn == _ROUNDS - 1:
            break
        usuals = tolerance.of_frames(residual, energy, trust)
        objects = find_objects(energy, usuals, tolerance)
        # A shadow that was marked too early could never be learnt, so until the end every pixel pulls.
        weights = trust * np.sqrt(_HUBER / np.maximum(energy / usuals, _HUBER))
        hidden = objects & (turn == _ROUNDS - 2)
        weights *= ~hidden
        scene, light, coefficients = _learn(scene, light, coefficients, residual, weights, hidden, tolerance)
        coefficients = light.regress(frames, trust * ~objects, coefficients, 1)

    if len(frames) < LEAST_FRAMES:
        tolerance = replace(tolerance, least=np.inf)
    ceiling = (1 - _CLIPPED) * (top - offset) / scale
    clipped, unrest = _clipped(frames, trust, ceiling), _unrest(scene.mean(axis=0), calm, noise)
    mixing = _mixing(light, coefficients, float(noise.mean()))
    return Background(offset, scale, light, tolerance, clipped, ceiling, unrest, mixing)


def _clipped(frames: np.ndarray, trust: np.ndarray, ceiling: float) -> np.ndarray:
    most = 2 * (frames.max(axis=1) > ceiling).sum(axis=0) > (trust > 0.5).sum(axis=0)
    return cv2.dilate(most.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)


def _unrest(scene: np.ndarray, calm: np.ndarray, noise: np.ndarray) -> float:
    """Vignetting is no detail, so whatever is broader than a fifth of the scene is left out.

    Things on a ground that is empty but for specks are what was recorded, so that is no background either.
    """
    square = (max(scene.shape) // 5 | 1,) * 2
    detail, ground = (np.var(each - cv2.blur(each, square)) for each in (scene, cv2.medianBlur(scene, 3)))
    return float(
        np.maximum(calm - noise, 0).mean() / (detail + noise.mean() + 1e-12) + _EMPTY / (ground + 1e-12)
    )


def _first_light(scene: np.ndarray, gains: np.ndarray) -> tuple[Light, np.ndarray]:
    coefficients = np.zeros((len(gains), len(scene), FIXED_TERMS), np.float32)
    coefficients[..., 0], coefficients[..., 1] = gains[:, None], np.outer(gains, scene.mean(axis=(1, 2)))
    variance = np.ones(coefficients.shape[1:])
    variance[:, :2] = _FREE  # exposure may be anything
    variance[:, PLAIN_TERMS:TONED_TERMS] = 1 / len(gains)  # few tone curves bend
    return Light(fixed_terms(scene), np.median(coefficients, axis=0), variance), coefficients


def _tolerance(
    energy: np.ndarray,
    trust: np.ndarray,
    light: Light,
    coefficients: np.ndarray,
    noise: np.ndarray,
    least: float,
) -> tuple[Tolerance, np.ndarray]:
    """Also the lower quartile of each pixel's energy, which holds even where most frames are hidden."""
    usual = np.maximum(usual_energies(energy, trust), noise.mean() / 2 + np.float32(1e-10))
    calm = masked_quantile(energy, trust > 0.5, 0, 0.25)
    terms = light.terms[:, FIXED_TERMS:]
    changes = (coefficients - light.typical)[..., FIXED_TERMS:].swapaxes(0, 1)
    flat = terms.reshape(*terms.shape[:2], noise.size)
    shading = (
        np.einsum("ckp,ckp->p", flat, changes.swapaxes(1, 2) @ changes @ flat) / coefficients[..., 0].size
    )
    detail = np.square(light.terms[:, 0] - pooled(light.terms[:, 0], 5)).mean(axis=0)
    missed = _SHADING_MISSED * shading.reshape(noise.shape) + _DETAIL_MISSED * detail
    tolerance = Tolerance(
        usual=float(np.quantile(usual, 0.75)),
        least=least,
        noise=noise,
        roughness=np.maximum(calm / np.median(usual), 1),
        shading=np.abs(pooled(missed[None])[0]),
    )
    return tolerance, calm


def _learn(
    scene: np.ndarray,
    light: Light,
    coefficients: np.ndarray,
    residual: np.ndarray,
    weights: np.ndarray,
    hidden: np.ndarray,
    tolerance: Tolerance,
) -> tuple[np.ndarray, Light, np.ndarray]:
    """One step of weighted least squares for the scene, and new slices for what it leaves."""
    count, channels, height, width = residual.shape
    fixed, gains = coefficients[..., :FIXED_TERMS], coefficients[..., 0]
    pull, shaded = residual * weights[:, None], light.render(coefficients, slice(FIXED_TERMS, None))
    # Where an object was learnt, no clear frame would correct that. There the scene and slices begin anew.
    anew = hidden.any()
    wanted = pull + shaded * (weights * hidden.any(axis=0))[:, None] if anew else pull
    mass = np.tensordot(np.square(gains).T, weights, 1) + np.mean(np.square(gains)) / 10 + np.float32(1e-9)
    step = np.einsum("nc,nchw->chw", gains, wanted) / mass
    scene = scene + step
    terms = fixed_terms(scene)

    shaded -= gains[..., None, None] * step
    filled = (shaded + pull).reshape(count, -1)
    patterns = _shared_patterns(filled @ filled.T, light.terms.shape[1] - FIXED_TERMS)
    slices = patterns.T @ filled
    wide = _is_light(slices.reshape(-1, channels * height, width), patterns, tolerance)
    patterns, slices = patterns[:, wide], slices[wide]
    if wide.any():
        shaded += residual
        if anew:
            slices -= patterns.T @ (filled.reshape(shaded.shape) * hidden[:, None]).reshape(count, -1)
        for _ in range(4 if anew else 2):
            missed = (shaded - (patterns @ slices).reshape(shaded.shape)) * weights[:, None]
            slices += patterns.T @ missed.reshape(count, -1)

    root = np.float32(np.sqrt(count))
    terms = np.concatenate([terms, slices.reshape(-1, channels, height, width).swapaxes(0, 1) / root], axis=1)
    coefficients = np.concatenate([fixed, np.repeat(root * patterns[:, None], channels, axis=1)], axis=2)
    typical = np.median(coefficients, axis=0)
    # A few frames say little of how far the coefficients may stray.
    variance = np.square(2 * np.median(np.abs(coefficients - typical), axis=0), dtype=float) + count**-2
    variance[:, TONED_TERMS:] = 1  # any one frame may be out of focus
    # A frame's exposure may be unlike any that was seen. On an even ground, it shows only as an offset.
    variance[:, 0] += np.square(typical[:, 0])
    variance[:, 1] = _FREE
    return scene, Light(terms, typical, variance), coefficients


def _is_light(slices: np.ndarray, patterns: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """Light reaches most of a picture, so a slice is judged by its median pixel."""
    squares = np.square(some_pixels(slices))
    sizes = np.median(squares, axis=1)
    in_one_frame = sizes * (patterns**4).sum(axis=0)
    return (
        (sizes > _ABOVE_NOISE * tolerance.noise.mean())
        & (sizes > _WIDESPREAD * squares.mean(axis=1))
        & (in_one_frame > tolerance.least / 4)  # half the faintest, which a few slices together can reach
    )


def _shared_patterns(products: np.ndarray, known: int) -> np.ndarray:
    """Orthonormal patterns across the frames, from what different frames have in common.

    The diagonal of the Gram matrix holds each frame's own noise and objects, so it is replaced by what the
    `known` patterns predict. The rest then spreads evenly about zero, and the lowest eigenvalue is its edge.
    """
    common = products.astype(float)
    np.fill_diagonal(common, 0)
    energies, vectors = np.linalg.eigh(common)
    for _ in range(3 if known else 0):
        np.fill_diagonal(common, vectors[:, -known:] ** 2 @ energies[-known:])
        energies, vectors = np.linalg.eigh(common)
    shared = (energies > abs(energies[0])) & ((vectors**4).sum(axis=0) < 1 / LEAST_FRAMES)
    return vectors[:, shared][:, ::-1][:, : min(_MOST_SLICES, len(common) // 2)].astype(np.float32)


def _mixing(light: Light, coefficients: np.ndarray, noise: float) -> np.ndarray:
    """The principal components of the frames' backgrounds that stand above the noise in some channel."""
    count, channels, k = coefficients.shape
    terms = light.terms.reshape(channels, k, -1)
    changes = (coefficients - coefficients.mean(axis=0)).swapaxes(0, 1).astype(float)
    products = (terms @ terms.swapaxes(1, 2)).astype(float)
    energies, vectors = np.linalg.eigh(changes @ products @ changes.swapaxes(1, 2))
    edge = (noise + 1e-10) * terms.shape[2]
    rank = min(int((energies > edge).sum(axis=1).max()), count // 2)
    energies, vectors = energies[:, ::-1][:, None, :rank], vectors[..., ::-1][..., :rank]
    mixing = products @ changes.swapaxes(1, 2) @ vectors * (energies > edge) / np.maximum(energies, edge)
    return (mixing * np.sqrt(count)).astype(np.float32)
