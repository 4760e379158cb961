import numpy as np
import pytest
from scipy import ndimage

from tests.support.bending import bent, field_errors, shown, texture
from tfmttp_cli import align
from tfmttp_cli.bend import Bend
from tfmttp_cli.pipeline.stages.bends import LOST
from tfmttp_cli.solver.bends.basis import Basis, Box
from tfmttp_cli.solver.bends.equations import Equations, Linearised
from tfmttp_cli.solver.bends.lines import line_offset, row_spectra
from tfmttp_cli.solver.geometry.bends import field_of, inverse_field, landings, unfolded
from tfmttp_cli.solver.geometry.groups import translation
from tfmttp_cli.solver.geometry.pyramid import Grid
from tfmttp_cli.solver.geometry.warp import resample

SEEDS = pytest.mark.parametrize("seed", range(3))


def run(frames, bend="auto", **keys):
    return align(frames, bend=bend, outputs="field", jobs=1, **keys)


def determinants(x, y):
    (xy, xx), (yy, yx) = np.gradient(x), np.gradient(y)
    return xx * yy - xy * yx


@SEEDS
@pytest.mark.parametrize("kind", ["smooth", "rows"])
def test_auto_finds_the_kind_and_the_bends(kind, seed):
    batch = bent(seed, bend_kind=kind)
    result = run(batch.frames())
    assert (result.bend.kind, result.bend.line_offset, result.fit.converged) == (kind, 0, True)
    errors = field_errors(batch, result.field)
    assert errors.max() < 0.15
    assert 1 / 3 < np.median(errors) / np.median([frame.uncertainty for frame in result.frames]) < 3


def test_finer_bends_are_told_as_finer():
    coarse, fine = (run(bent(wavelength=length).frames(), transform="translation") for length in (120, 40))
    assert fine.bend.wavelength < coarse.bend.wavelength / 1.5


@SEEDS
def test_frames_that_do_not_bend_keep_their_matrices_whatever_covers_and_lights_them(seed):
    frames = bent(seed, bend=0, occluders=0.15, light=0.4, noise=0.04, transform="euclidean").frames()
    result, flat = run(frames), run(frames, "none")
    assert result.bend.kind == "none" and np.array_equal(result.field, flat.field)


@SEEDS
def test_bends_pass_under_occluders_and_do_not_fold(seed):
    batch = bent(seed, frames=12, size=(112, 96), bend=2, wavelength=160, occluders=0.1, light=0.3)
    fields = run(batch.frames()).field
    assert np.median(field_errors(batch, fields)) < 0.15
    assert min(determinants(*np.moveaxis(field, -1, 0)).min() for field in fields) > 0.5


def test_a_thing_that_moves_is_not_followed():
    frames = np.array(bent(bend=0, shift=0, frames=16).frames())
    for index, frame in enumerate(frames):
        frame[20:40, 20 + index // 2 : 40 + index // 2] = texture(9)[:20, :20]
    fields = run(frames).field
    assert np.abs(fields - fields.mean(axis=0)).max() < 0.3


@SEEDS
def test_things_that_crawl_all_over_a_faint_ground_are_not_followed(seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((96, 96))
    ground, skin = 128 + (texture(seed, 96, (1,)) - 128.0) / 4, texture(seed + 3, 240)
    places, speeds = rng.uniform(0, 96, (9, 2)), rng.normal(0, 1.2, (9, 2))
    frames = np.repeat(ground[None], 20, axis=0)
    for index, frame in enumerate(frames):
        for u, v in places + index * speeds:
            inside = np.hypot(x - u, y - v) < 10
            frame[inside] = ndimage.map_coordinates(skin, [y[inside] - v + 120, x[inside] - u + 120], order=1)
    fields = run(rng.normal(frames, 1.5).astype(np.uint8), transform="translation").field
    assert np.sqrt(np.square(fields - fields.mean(axis=0)).sum(axis=3).mean()) < 0.1


@SEEDS
def test_a_pulse_that_all_frames_share_is_not_taken_for_their_light(seed):
    rng, grid = np.random.default_rng(seed), np.indices((80, 80))[::-1]
    shape = np.sin(grid[::-1] / 16 + rng.uniform(0, 6, (2, 1, 1)))
    sizes = 1.2 * np.sin(np.arange(16))
    views = [grid + size * shape for size in sizes]
    scene = texture(seed).astype(float)
    frames = [
        rng.normal(ndimage.map_coordinates(scene, view[::-1] + 30), 1).astype(np.uint8) for view in views
    ]
    result = run(frames, transform="translation")
    points = np.array(
        [
            [ndimage.map_coordinates(part, field[8:-8, 8:-8, ::-1].T, order=1) for part in view]
            for view, field in zip(views, result.field, strict=True)
        ]
    )
    assert np.sqrt(points.var(axis=0).sum(axis=0).mean()) < 0.05


@SEEDS
def test_large_bends_over_a_fine_texture_are_followed(seed):
    batch = bent(seed, grains=(1,), size=(96, 96), bend=5, wavelength=130)
    result = run(batch.frames())
    assert result.fit.converged and field_errors(batch, result.field).max() < 0.3


@SEEDS
def test_a_frame_fails_if_too_much_of_its_bend_is_a_guess(seed):
    batch = bent(seed, size=(112, 96), bend=3, wavelength=110)
    frames = np.array(batch.frames())
    frames[4, :, :50] = texture(seed + 3)[:96, :50]
    result = run(frames, transform="translation")
    assert [frame.reason for frame in result.frames] == [None] * 4 + [LOST] + [None] * 5
    assert np.array_equal(result.field[4], np.dstack(np.indices((96, 112))[::-1]))


@SEEDS
def test_a_step_from_a_bend_that_the_prior_forbids_is_near_the_exact_one(seed):
    rng, grid = np.random.default_rng(seed), Grid(0, 0, (64, 64), 1)
    basis = Basis(Box.around(grid), grid, (12, 12))
    detail = rng.exponential(3, (1, 1, *basis.cells[::-1])) * np.c_[[1, 0, 1]][..., None]
    frames = Linearised(
        np.float32(detail), np.zeros_like(detail[:, :2], np.float32), np.ones_like(detail[:, 0])
    )
    variances = np.float32([np.where(np.hypot(*np.indices((12, 12))) < 9, 0.01, 1e-10)] * 2)
    start = np.float32(rng.normal(0, 0.05, (1, 2, 12, 12)))
    still = np.zeros((2, 2, *basis.cells[::-1]), np.float32)
    found = Equations(frames, basis, variances, start[:0], still).solve(start)[0]

    cosines = np.kron(basis.cell_rows, basis.cell_columns).astype(float)
    normal = cosines.T @ (detail[0, 0].reshape(-1, 1) * cosines)
    hessian = normal + np.diag(1 / variances[0].ravel())
    miss = found.reshape(2, -1).T - np.linalg.solve(hessian, normal @ start.reshape(2, -1).T)
    # In χ², where the noise itself moves the solution by 1 for each cosine.
    assert np.trace(miss.T @ hessian @ miss) < 0.05 * miss.size


def test_the_mean_bend_is_zero_or_the_references_is():
    batch = bent()
    result = run(batch.frames(), transform="translation")
    grid = np.dstack(np.indices((64, 80))[::-1])
    assert np.abs((result.field + result.matrices[:, None, None, :2, 2]).mean(axis=0) - grid).max() < 0.02
    fields = run(batch.frames(), transform="euclidean", reference=3).field
    assert np.array_equal(fields[3], grid)
    points = shown(batch, fields)
    assert np.sqrt(np.square(points - points[3]).sum(axis=1).mean()) < 0.15


@SEEDS
def test_a_wild_bend_is_smoothed_until_it_can_be_undone(seed):
    wild = np.random.default_rng(seed).normal(0, 2, (2, 9, 9)).astype(np.float32)
    bend = Bend(wild, (100, 90), translation(10, 10), translation(-10, -10))
    assert determinants(*field_of(np.eye(3), bend, (80, 70)).points).min() < 0
    bend = Bend(unfolded(wild, bend.box), bend.box, bend.to_box, bend.from_box)
    points = field_of(np.eye(3), bend, (80, 70)).points
    assert determinants(*points).min() > 0
    assert np.abs(landings(np.eye(3), bend, points) - np.indices((70, 80))[::-1]).mean() < 0.02


@SEEDS
@pytest.mark.parametrize("offset", [0, 0.6, -3.3])
def test_the_line_offset_is_found_and_a_slanting_scene_has_none(offset, seed):
    rng = np.random.default_rng(seed)
    scene = ndimage.affine_transform(texture(seed).astype(float), [[1, 0], [1.5, 1]], mode="wrap")
    scene[1::2] = ndimage.shift(scene[1::2], (0, offset), mode="nearest")
    spectra = [row_spectra(rng.normal(scene, 20)[..., None], None) for _ in range(8)]
    assert line_offset(spectra, 160) == pytest.approx(offset, abs=0.1)


def test_a_line_offset_is_undone_between_rows_too_and_comes_back():
    scene = texture().astype(np.float32)
    scanned = scene.copy()
    scanned[1::2] = np.roll(scene[1::2], 3, axis=1)
    matrix, size = translation(0.3, 0.5), (160, 160)
    bend = Bend(np.zeros((2, 1, 1), np.float32), (1, 1), np.eye(3), np.eye(3), 3.0)
    aligned = resample(scanned[..., None], field_of(matrix, bend, size), size, "cubic")[0]
    expected = resample(scene[..., None], field_of(matrix, None, size), size, "cubic")[0]
    assert np.abs(aligned - expected)[8:-8, 8:-8].max() < 0.5
    back = resample(aligned, inverse_field(matrix, bend, size), size, "cubic")[0][..., 0]
    assert np.abs(back - scanned)[8:-8, 8:-8].mean() < 1
