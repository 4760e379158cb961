"""Pictures of one kind of thing, which are no views of one surface."""

import json

import cv2
import numpy as np
import pytest

from benchmarks.gauntlet import scenes
from benchmarks.gauntlet.__main__ import drawn, tally
from benchmarks.gauntlet.specimens import ground, make_collection
from tests.support.runs import matrices_of, tfmttp, write_frames
from tfmttp_cli import Options, align
from tfmttp_cli.solver.geometry.groups import scaling, translation
from tfmttp_cli.solver.guides import make_guide
from tfmttp_cli.solver.motion import alignment
from tfmttp_cli.solver.motion.collection import Collection, _gain
from tfmttp_cli.solver.motion.edges import MeanEdges
from tfmttp_cli.solver.motion.joint import Context
from tfmttp_cli.solver.motion.probes import Probes, changes_gradually

SEEDS = pytest.mark.parametrize("seed", range(3))


def collection(seed, count=24):
    return make_collection(np.random.default_rng(seed), count, variety=0.04)


def errors_of(batch, matrices):
    return batch.errors(matrices, np.ones(len(batch.frames), bool))


def unmoved(batch):
    return errors_of(batch, np.tile(np.eye(3), (len(batch.frames), 1, 1)))


@SEEDS
def test_specimens_meet_whatever_their_grounds_and_state_their_errors(seed):
    batch = collection(seed)
    result = align(batch.frames, outputs=())
    errors, stated = errors_of(batch, result.matrices), np.array([each.uncertainty for each in result.frames])
    assert result.transform == "similarity"
    assert errors.mean() < unmoved(batch).mean() / 4
    assert np.all(errors < 3 * stated) and np.median(stated) < 3 * np.median(errors)


@SEEDS
def test_they_may_come_in_colour_and_in_several_sizes(seed):
    batch, random = collection(seed), np.random.default_rng(seed)
    zooms = random.choice([0.75, 1, 1.5, 3], len(batch.frames))
    frames = [
        np.uint8(cv2.resize(frame, None, fx=zoom, fy=zoom)[..., None] * random.uniform(0.6, 1, 3))
        for frame, zoom in zip(batch.frames, zooms, strict=True)
    ]
    result = align(frames, outputs=())
    enlarged = [translation(-0.5, -0.5) @ scaling(zoom) @ translation(0.5, 0.5) for zoom in zooms]
    back = scaling(112 / result.output_size[0])
    assert {frame.status for frame in result.frames} == {"ok"}
    assert errors_of(batch, back @ result.matrices @ enlarged).mean() < unmoved(batch).mean() / 4


@SEEDS
def test_a_stranger_fails_and_stays_as_it_came(seed):
    frames = collection(seed).frames
    frames[7] = 255 * scenes.photograph(np.random.default_rng(seed), frames.shape[1:], "brick")
    result = align(frames, outputs=())
    assert [at for at, frame in enumerate(result.frames) if frame.status != "ok"] == [7]
    assert np.allclose(result.matrices[7], np.eye(3))


@SEEDS
def test_pictures_that_share_nothing_all_fail(seed):
    random = np.random.default_rng(seed)
    frames = np.float32([ground(random, (128, 112), 34) for _ in range(16)])
    assert {frame.status for frame in align(frames, outputs=()).frames} == {"failed"}


def test_later_specimens_join_a_saved_model_and_the_run_says_what_steered(tmp_path):
    batch, model = collection(0, 36), tmp_path / "model"
    first, later = (
        write_frames(tmp_path / "a", batch.frames[:24]),
        write_frames(tmp_path / "b", batch.frames[24:]),
    )
    said = tfmttp("align", first, "--out", tmp_path / "first", "--save-model", model).stderr
    tfmttp("align", later, "--out", tmp_path / "later", "--model", model)
    matrices = np.array([*matrices_of(tmp_path / "first"), *matrices_of(tmp_path / "later")])
    assert errors_of(batch, matrices)[24:].mean() < unmoved(batch).mean() / 4
    assert "one kind of thing" in said and "unsure" not in said
    for run in ("first", "later"):
        assert json.loads((tmp_path / run / "transforms.json").read_text())["steering"] == ["collection"]
        assert "What steered" in (tmp_path / run / "report.html").read_text(encoding="utf-8")


def test_frames_beyond_the_sample_join_it():
    batch = make_collection(np.random.default_rng(1), 300, (56, 64), variety=0.04)
    result = align(batch.frames, outputs=())
    assert [frame.status for frame in result.frames].count("ok") >= 297
    assert errors_of(batch, result.matrices).mean() < unmoved(batch).mean() / 4


def test_no_specimen_is_pasted_into_the_margin_of_another():
    result = align(collection(0).frames, outputs=("denoised", "mask"))
    assert not result.mask.all() and not result.denoised[~result.mask].any()


def test_frames_that_share_no_place_gain_nothing():
    nothing = MeanEdges(
        np.ones((8, 8, 4), np.float32), np.ones((8, 8), np.float32), np.zeros((8, 8), np.float32)
    )
    assert _gain(nothing, nothing) == 0


@SEEDS
def test_a_few_specimens_do_not_hold_on_to_wrong_poses(seed):
    assert not tally(make_collection(np.random.default_rng(seed), 9, variety=0.06)).wrong


@SEEDS
def test_specimens_are_congealed_though_the_probes_took_them_for_one_surface(seed, monkeypatch):
    monkeypatch.setattr(Probes, "is_one_surface", True)
    batch = collection(seed, 12)
    result = align(batch.frames, outputs=())
    assert errors_of(batch, result.matrices).mean() < unmoved(batch).mean() / 4


@SEEDS
def test_one_specimen_that_slowly_changes_is_no_collection_however_unsure(seed, monkeypatch):
    monkeypatch.setattr(alignment, "_is_poor", lambda fit: True)
    stages = np.float32(collection(seed, 5).frames)
    frames = [
        stages[0] / 2 + (1 - t % 1) * stages[int(t)] / 2 + t % 1 * stages[int(t) + 1] / 2
        for t in np.arange(0, 4, 0.25)
    ]
    monkeypatch.setattr(alignment, "_fit_collection", lambda *_: pytest.fail("congealed"))
    assert {frame.status for frame in align(np.array(frames), outputs=()).frames} == {"ok"}


@pytest.mark.parametrize("seed", [46312, 46464, 40268])
def test_frames_are_not_congealed_onto_their_field_stop(seed):
    assert tally(drawn(seed)).wrong == 0


@SEEDS
def test_a_folder_that_is_sorted_by_specimen_is_no_gradual_change(seed):
    random, stages = np.random.default_rng(seed), np.float32(collection(seed, 4).frames)
    context, still = Context((112, 128), Options()), np.tile(np.eye(3), (32, 1, 1))

    def is_gradual(frames):
        guides = [make_guide(np.float32(random.normal(each, 8))[..., None], 1, Options()) for each in frames]
        return changes_gradually(guides, still, context)

    assert not is_gradual(np.repeat(stages, 8, axis=0))
    assert is_gradual([(1 - t) * stages[0] + t * stages[1] for t in np.linspace(0, 1, 32)])


@pytest.mark.parametrize("seed", [48528, 49034])
def test_a_bare_ground_does_not_pass_for_a_specimen(seed):
    assert tally(drawn(seed)).wrong == 0


@pytest.mark.parametrize("seed", [49040, 50101])
def test_a_specimen_that_is_unlike_the_others_states_a_larger_error(seed):
    assert tally(drawn(seed)).wrong == 0


def portraits(seed, count=12):
    """A head on a white ground nods, so its outline changes and its features slide. Also their middles."""
    random, (y, x) = np.random.default_rng(seed), np.indices((200, 200)) - 100.0
    features = np.array([(-18, -12), (18, -12), (0, 8), (-11, 26), (11, 26)])
    features = (features[:, None] + random.normal(0, 4, (5, 3, 2))).reshape(-1, 2)
    frames, middles = [], []
    for _ in range(count):
        nod = random.uniform(-5, 5, 2)
        rim = 1 + sum(0.015 * np.cos(k * np.arctan2(y, x) + random.uniform(0, 7)) for k in (3, 4))
        head = (np.hypot(x / 55, y / 72) < rim) | (y > 62 + np.abs(x) / 4)
        face = scenes.spots(x.shape, (features + nod + 100)[:, ::-1], 2, random.uniform(0.5, 0.7, 15))
        picture = np.where(head, 0.45 - 0.3 * face + 0.02 * scenes.texture(random, x.shape, 2), 0.9)
        move = cv2.getRotationMatrix2D((100, 100), random.uniform(-6, 6), random.uniform(0.95, 1.05))
        move[:, 2] += random.uniform(-6, 6, 2)
        frames.append(
            cv2.warpAffine(scenes.blurred(picture, 1), move, x.shape, None, 1, cv2.BORDER_REPLICATE)
        )
        middles.append([*move @ [*nod + 100, 1], 1])
    return np.float32(random.normal(frames, 0.005)), np.array(middles)


@SEEDS
def test_portraits_are_aligned_by_their_features_and_not_their_outline(seed, tmp_path):
    frames, middles = portraits(seed, 16)
    pictures, model = np.uint8(255 * frames), tmp_path / "model"
    first, later = write_frames(tmp_path / "a", pictures[:12]), write_frames(tmp_path / "b", pictures[12:])
    tfmttp("align", first, "--out", tmp_path / "first", "--save-model", model)
    tfmttp("align", later, "--out", tmp_path / "later", "--model", model)
    matrices = [*matrices_of(tmp_path / "first"), *matrices_of(tmp_path / "later")]
    landed = np.einsum("nij,nj->ni", matrices, middles)[:, :2]
    assert np.linalg.norm(landed - landed.mean(axis=0), axis=1).mean() < 1.5  # by the outline, it is near 4


@SEEDS
def test_silhouettes_that_stretch_are_aligned_by_their_outline(seed, monkeypatch):
    """Even if slices do not explain them, and their tips could agree better, as with real leaves."""
    monkeypatch.setattr(Probes, "is_one_surface", False)
    monkeypatch.setattr(alignment, "_EXPLAINED", 1)
    monkeypatch.setattr(Collection, "outdoes", lambda *_: True)
    random, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 200)
    frames = np.zeros((16, 128, 128), np.uint8)
    for frame in frames:
        lobes = sum(0.04 * np.cos(k * angles + random.normal(0, 1)) for k in (7, 11))
        outline = (1 + 0.2 * np.cos(3 * angles) + lobes) * np.array([np.cos(angles), np.sin(angles)])
        points = 36 * (np.eye(2) + random.normal(0, 0.07, (2, 2))) @ outline + random.normal(64, 2, (2, 1))
        cv2.fillPoly(frame, [np.int32(points.T)], 255)
    assert align(frames, outputs=()).transform == "affine"


@pytest.mark.parametrize("seed", [60093, 60181, 60283])
def test_a_relief_under_a_moving_light_or_an_eclipse_is_no_portrait(seed):
    assert not tally(drawn(seed)).wrong
