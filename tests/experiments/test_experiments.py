from dataclasses import replace

import cv2
import numpy as np
import pytest
from click.testing import CliRunner

from experiments import __main__ as command
from experiments import datasets, search, stand_ins
from experiments.columns import RIVALS, Column, column
from experiments.journal import Journal
from experiments.protocol import FULL, NOISES, SCENES, SMALL
from experiments.trials import Score
from tfmttp_cli import Options


def run(*arguments):
    return CliRunner().invoke(command.main, list(map(str, arguments)))


def write_images(folder, images):
    folder.mkdir(parents=True)
    for index, image in enumerate(images):
        cv2.imwrite(folder / f"{index}.png", np.uint8(image * 255))


def test_a_run_writes_every_table_and_figure_and_a_second_one_resumes(tmp_path, monkeypatch):
    tiny = replace(SMALL, motions=((3, 3),), copies=2, scene_frames=6, scene_side=32)
    monkeypatch.setattr(command, "SMALL", tiny)
    monkeypatch.setattr(command, "SCENES", SCENES[2:])
    arguments = "--out", tmp_path, "--column", "rasl", "--column", "tfm-ttp"
    first = run(*arguments)
    assert first.exit_code == 0, first.output
    written = {path.name for path in tmp_path.iterdir()}
    assert {"ablations.md", "convergence.png", "montages.md", "search.md", "talking-mixed.png"} <= written
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    errors = next(line for line in tables.splitlines() if line.startswith("| impulse")).split("|")[4:6]
    assert all(0 < float(error.strip(" *")) < 0.15 for error in errors)

    (tmp_path / "tables.md").unlink()
    second = run(*arguments, "--part", "tables")
    assert not second.stderr  # it names each run that it has to make
    assert (tmp_path / "tables.md").read_text(encoding="utf-8") == tables


def test_the_journal_repeats_a_run_only_when_its_inputs_differ_or_its_file_is_broken(tmp_path):
    journal, images, runs = Journal(tmp_path), [np.zeros(3)], iter(range(9))

    def recall(column=Column("a"), task="task", images=images):  # noqa: B008
        return journal.recall(column, task, images, lambda: {"run": next(runs)})["run"]

    assert [recall(), recall()] == [0, 0]
    next((tmp_path / "a").iterdir()).write_bytes(b"PK\3\4")
    assert recall() == 1
    assert [recall(Column("a", {"p": 1})), recall(task="other"), recall(images=[np.ones(3)])] == [2, 3, 4]


def test_the_search_walks_to_the_minimum_on_the_seed_that_no_table_uses():
    class Bowl:
        def score(self, column, cell, seed):
            assert seed == 0
            best = {"lambda_scale": 2.8, "noise_scale": 0.5}
            return Score(sum(abs(column.keys.get(key, 1) - value) for key, value in best.items()), 0, 0)

    found = search.tuned(Bowl(), column("nqlsd"), NOISES[0])
    assert found.keys == {"method": "nqlsd", "lambda_scale": 2.8, "noise_scale": 0.5}


@pytest.mark.parametrize("method", RIVALS)
def test_every_value_in_a_rivals_search_is_one_that_it_accepts(method):
    for key, walks in search.WALKS[method].items():
        for value in sum(walks, ()):
            assert getattr(Options(method=method, **{key: value}), key) == value


def test_data_is_a_folder_of_faces_or_holds_named_folders(tmp_path):
    write_images(tmp_path / "faces", stand_ins.faces(11))
    write_images(tmp_path / "digits", [np.ones((20 + extra, 20)) for extra in range(3)])
    direct, nested = datasets.load_faces(tmp_path / "faces"), datasets.load_faces(tmp_path)
    assert np.shape(direct.images) == (8, 80, 60)
    assert np.array_equal(direct.images, nested.images)
    windows, digits = (datasets.load_scene(tmp_path, scene, FULL) for scene in SCENES[:2])
    assert np.shape(digits.images) == (3, 29, 29)
    assert np.shape(windows.images) == (16, 200, 200)
    assert "stand-ins" in windows.origin


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_images_give_one_message_and_no_output(tmp_path, count):
    write_images(tmp_path / "faces", stand_ins.faces()[:count])
    result = run("--data", tmp_path / "faces", "--out", tmp_path / "out", "--column", "rasl")
    assert result.exit_code == 1
    assert "faces" in result.stderr
    assert not (tmp_path / "out").exists()
