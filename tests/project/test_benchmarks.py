import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.bending import bending
from benchmarks.cases import CASES, LONG_MOVIE, Case
from benchmarks.denoising import denoising, flashing
from benchmarks.measure import NoResult, cost_of, measure, on_disk
from benchmarks.movie import long_movie
from benchmarks.tables import comparison, growth
from tests.support.bending import bent, texture
from tfmttp_cli.solver.geometry.groups import corners, project
from tfmttp_cli.synthetic.recipe import Recipe

EASY = Case(CASES["face-impulses"].picture, Recipe(frames=5, size=(64, 80), shift=2, degrees=2, noise=0.01))


@pytest.fixture(autouse=True)
def single_runs(monkeypatch):
    monkeypatch.setattr("benchmarks.measure._MOST_REPEATS", 1)


def cells(lines):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| ")]


@pytest.mark.parametrize("name", CASES)
def test_no_case_looks_beyond_its_picture(name):
    case = CASES[name]
    batch = case.batch(seed=0)
    room = (np.array(case.picture().shape[1::-1]) - batch.size) / 2
    landed = project(batch.matrices, corners(batch.size))
    assert (landed >= -room).all()
    assert (landed <= batch.size + room).all()


@pytest.mark.parametrize("peer", ["ecc", "sift", "stackreg", "rasl"])
def test_each_peer_is_set_up_well_enough_to_solve_an_easy_batch(peer):
    if package := {"stackreg": "pystackreg", "rasl": "rasl"}.get(peer):
        pytest.importorskip(package, reason="it comes with the extra [bench]")
    batch = EASY.batch(seed=0)
    with on_disk(batch) as scratch:
        result = measure(peer, batch, scratch, limit=300)
    assert result.worst_error < 0.3
    assert result.reconstruction_error < 0.1 if peer == "rasl" else np.isnan(result.reconstruction_error)


def test_peak_memory_is_the_commands_own():
    ballast = np.ones(200_000_000, np.uint8)
    _, _, small = cost_of([sys.executable, "-c", "pass"], limit=300)
    _, _, large = cost_of([sys.executable, "-c", "b'x' * 100_000_000"], limit=300)
    assert small < 50 < 100 < large < ballast.nbytes / 1e6


def test_a_command_that_hangs_or_crashes_gives_no_figures():
    with pytest.raises(NoResult, match=r"over 0\.2 s"):
        cost_of([sys.executable, "-c", "import time; time.sleep(600)"], limit=0.2)
    with pytest.raises(NoResult, match="crashed"):
        cost_of([sys.executable, "-c", "1 / 0"], limit=300)


def test_the_comparison_gives_ratios_of_its_own_figures():
    lines = comparison({"easy": EASY}, ["ecc"], seed=0, limit=300, slow=False)
    _, ours, layers, ecc, _, summary = cells(lines)
    assert 0 < float(layers[4]) < 0.1
    assert float(ecc[6]) == pytest.approx(float(ecc[5]) / float(ours[5]), rel=0.2)
    assert float(summary[4]) == pytest.approx(float(ours[2]) / float(ecc[2]), rel=0.2)


def test_the_fft_loop_is_set_up_well_enough_to_align_a_movie():
    short = replace(LONG_MOVIE, recipe=replace(LONG_MOVIE.recipe, frames=12, size=(192, 160)))
    _, *rows = cells(long_movie(short, seed=0, limit=300))
    errors = {row[0]: float(row[1]) for row in rows}
    assert max(errors["FFT loop"], errors["tfmttp, aligned"]) < 0.2 < 2 < errors["reading and writing"]


def test_every_denoiser_beats_a_movie_that_never_changes():
    _, *rows = cells(denoising({"small": flashing(150, 32, 10, 3)}, seed=0))
    errors = {row[1]: float(row[2]) for row in rows}
    assert errors["tfmttp"] < errors["patch SVD"] < errors["blur"] < 1


def test_growth_relates_each_step_to_the_one_before():
    longer = replace(EASY, recipe=replace(EASY.recipe, frames=10))
    rows = cells(growth({"frames": [EASY, longer]}, seed=0, limit=300))
    assert [row[2] for row in rows[1:]] == ["", "", "2.0", "2.0"]


def test_bends_are_measured_beside_optical_flow():
    _, *rows = cells(bending({"small": (texture, bent().recipe)}, seed=0))
    errors = {row[1]: float(row[2]) for row in rows}
    assert errors["tfmttp, bend auto"] < errors["OpenCV DIS"] < errors["tfmttp, bend none"]
