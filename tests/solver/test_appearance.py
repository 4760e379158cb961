"""Splitting frames that had no part in the fit."""

import numpy as np
from skimage import data

from tfmttp_cli.options import Options
from tfmttp_cli.solver.guides import FrameStats
from tfmttp_cli.solver.whole_frames.appearance import Placed, fit_appearance, split

SCENE = data.gravel()[:64, :80] * 0.4 + 100
RAMP = np.linspace(-1, 1, 80)


def placed(image):
    return Placed(image.astype(np.float32)[..., None], np.eye(3), FrameStats(float(np.linalg.norm(image))))


def fitted(options):
    random = np.random.default_rng(0)
    frames = [SCENE + tilt * RAMP + random.normal(0, 1, SCENE.shape) for tilt in np.linspace(-4, 4, 12)]
    return fit_appearance([placed(frame) for frame in frames], (80, 64), options)


def test_no_slice_mimics_a_large_occluder():
    frame = SCENE.copy()
    frame[10:54, :30] = 0
    denoised, sparse = split(fitted(Options()), placed(frame), Options())
    assert np.abs(denoised[..., 0] - SCENE).mean() < 1
    assert sparse[10:54, :30].max() < -90


def test_a_ridge_that_leaves_no_slice_still_gives_finite_layers():
    options = Options(rho=1000)
    appearance = fitted(options)
    assert appearance.fit.multi_rank == ()
    assert np.isfinite(split(appearance, placed(SCENE), options)).all()
