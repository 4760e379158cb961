import json

import cv2
import jsonschema
import numpy as np
import pytest
import tifffile

from tests.files.test_transforms import SCHEMA
from tests.support.runs import (
    align,
    contents,
    matrices_of,
    read_image,
    read_layer,
    read_run,
    refusal,
    shift_error,
    shifted,
    tfmttp,
    write_frames,
)

EVERYTHING = "aligned,denoised,sparse,report,mean,median,mask"


def test_a_plain_run_writes_three_layers_that_explain_the_input(tmp_path, out):
    pixels, places = shifted(8)
    pixels[3, 10:22, 20:32] = 250
    frames = write_frames(tmp_path / "frames", pixels, first=5)
    (frames / "notes.txt").write_text("not an image")
    result = tfmttp("align", frames, "--out", out)

    assert result.stdout == "" and "\r" not in result.stderr
    assert all(
        words in result.stderr
        for words in ("8 of 8 frames", "1 other file", "had moved by", "Expect an error of", str(out))
    )
    assert "Multi-rank" not in result.stderr
    names = {path.name for path in out.iterdir() if not path.name.startswith(".")}
    assert names == {"aligned", "denoised", "sparse", "report.html", "config.yaml", "transforms.json"}
    run = read_run(out)
    jsonschema.validate(run, SCHEMA)
    assert [image["name"] for image in run["images"]] == [f"f{index}.png" for index in range(5, 13)]
    assert shift_error(matrices_of(out), places) < 0.1

    aligned, denoised, sparse = (
        read_layer(out, name).astype(float) for name in ("aligned", "denoised", "sparse")
    )
    again = cv2.warpPerspective(pixels[0], matrices_of(out)[0], (64, 48), flags=cv2.INTER_CUBIC)
    assert np.abs(again - aligned[0])[8:-8, 8:-8].max() <= 1
    patch = aligned[3] > 245
    assert np.median(sparse[3][patch]) > 50 and np.abs(denoised[3] - denoised[2])[patch].mean() < 3
    assert np.abs(aligned[0] - denoised[0])[8:-8, 8:-8].std() < 2


def test_a_run_repeats_for_any_jobs_and_memory_and_from_its_config(tmp_path, small_pieces):
    frames = write_frames(tmp_path / "frames", shifted(9, (150, 60), channels=3)[0])
    cv2.imwrite(str(tmp_path / "mask.png"), np.full((60, 150), 255, np.uint8))
    keys = ("--outputs", EVERYTHING, "--p", 0.6, "--mask", tmp_path / "mask.png", "--canvas", "union")
    align(frames, tmp_path / "one", *keys, "--jobs", 1)
    align(frames, tmp_path / "three", *keys, "--jobs", 3, "--memory", "1GB")
    tfmttp("align", frames, "--out", tmp_path / "again", "--config", tmp_path / "one" / "config.yaml")
    assert contents(tmp_path / "one") == contents(tmp_path / "three") == contents(tmp_path / "again")


def test_tracked_frames_and_tiles_are_as_good_as_the_rest(tmp_path, out, small_pieces):
    pixels, places = shifted(12, (200, 150))
    align(write_frames(tmp_path / "frames", pixels), out, "--canvas", "common")
    assert shift_error(matrices_of(out), places) < 0.05
    left_over = np.abs(read_layer(out, "aligned").astype(float) - read_layer(out, "denoised"))[:, 3:-3, 3:-3]
    for axis in (1, 2):  # a seam would be a row or a column that stands out
        profile = left_over.mean(axis=(0, axis))
        assert profile.max() < 1.4 * np.median(profile) < 2


def test_the_matrices_do_not_depend_on_the_outputs(frames, tmp_path):
    align(frames, tmp_path / "all", "--outputs", EVERYTHING)
    align(frames, tmp_path / "none", "--outputs", "none")
    assert read_run(tmp_path / "all")["images"] == read_run(tmp_path / "none")["images"]
    assert {path.name for path in (tmp_path / "none").glob("[!.]*")} == {"config.yaml", "transforms.json"}


def test_a_stack_keeps_its_pages_and_units_and_signed_errors_add_up(tmp_path, out):
    pixels = shifted()[0].astype(np.uint16) * 100
    pixels[2, 20:30, 20:30] = 500
    tifffile.imwrite(tmp_path / "stack.tif", pixels)
    align(tmp_path / "stack.tif", out, "--sparse", "signed", "--outputs", EVERYTHING, "--canvas", "common")
    aligned, denoised, sparse = (
        tifffile.imread(out / name / "stack.tif") for name in ("aligned", "denoised", "sparse")
    )
    assert (aligned.dtype, sparse.dtype, len(sparse)) == (np.uint16, np.float32, 6)
    assert sparse[2].min() < -5000 and np.std(aligned.astype(float) - denoised - sparse) < 200
    assert [image["page"] for image in read_run(out)["images"]] == list(range(6))
    assert tifffile.imread(out / "mean.tif").dtype == np.uint16


def test_frames_may_differ_in_size(tmp_path, out):
    pixels, places = shifted(5)
    align(write_frames(tmp_path / "frames", [f[: 48 - i, : 64 - 2 * i] for i, f in enumerate(pixels)]), out)
    assert read_layer(out, "denoised").shape == (5, 46, 60)
    assert shift_error(matrices_of(out), places) < 0.1


def test_the_averages_leave_out_fill_and_failed_frames(tmp_path, out, monkeypatch):
    monkeypatch.setattr("tfmttp_cli.pipeline.execution.plan.CHUNK_BYTES", 30_000)  # several strips
    pixels = shifted(19)[0]
    pixels[0] = 255
    keys = ("--outputs", "aligned,mask,mean,median", "--canvas", "union", "--fill", 7)
    align(write_frames(tmp_path / "frames", pixels), out, *keys)
    aligned, mask = read_layer(out, "aligned")[1:], read_layer(out, "mask")[1:]
    assert set(np.unique(mask)) == {0, 255} and (aligned[mask == 0] == 7).all()
    real = np.ma.masked_array(aligned.astype(float), mask == 0)
    for name, average in (("mean", real.mean(axis=0)), ("median", np.ma.median(real, axis=0))):
        assert np.abs(read_image(out / f"{name}.png") - average.filled(7)).max() <= 0.5


def test_a_failed_frame_is_named_as_inert_text_and_fails_a_strict_run(frames, out):
    write_frames(frames, [np.zeros((48, 64), np.uint8)], "x\x1b[2J\n.png")
    result = align(frames, out, "--json", "--quiet")
    assert result.stderr.startswith(r"Warning: x\x1b[2J\n.png failed") and result.stderr.count("\n") == 1
    summary = json.loads(result.stdout)
    assert (summary["frames"], summary["ok"], summary["failed"]) == (7, 6, 1)
    align(frames, out, "--strict", "--overwrite", code=3)
    assert read_run(out)["images"][-1]["reason"]


def test_a_solver_that_stops_early_is_reported(frames, tmp_path, out):
    (tmp_path / "p.yaml").write_text("outer_iterations: 1\nouter_tolerance: 1e-15")
    assert (
        "did not converge" in align(frames, out, "--config", tmp_path / "p.yaml", "--strict", code=3).stderr
    )
    assert read_run(out)["fit"]["converged"] is False


@pytest.mark.parametrize("kept_bytes", [0, 600])
def test_an_unreadable_frame_stops_the_run_or_is_recorded(frames, tmp_path, out, kept_bytes):
    (frames / "f2.png").write_bytes((frames / "f2.png").read_bytes()[:kept_bytes])
    assert "f2.png" in refusal(frames, out)
    assert "f2.png was skipped" in align(frames, out, "--skip-unreadable").stderr
    jsonschema.validate(read_run(out), SCHEMA)
    assert [image["status"] for image in read_run(out)["images"]] == ["ok", "ok", "skipped", "ok", "ok", "ok"]
    tfmttp("apply", out, frames, "--out", tmp_path / "applied")
    assert contents(tmp_path / "applied" / "aligned") == contents(out / "aligned")


def test_too_few_frames_are_refused(frames, tmp_path, out):
    (tmp_path / "empty").mkdir()
    assert "does not exist" in refusal(tmp_path / "absent", out)
    assert "no images" in refusal(tmp_path / "empty", out)
    assert "at least two" in refusal(frames / "f0.png", out)
    align(frames / "f0.png", out, frames / "f1.png")


def test_a_second_run_needs_overwrite_and_leaves_no_leftovers(frames):
    out = frames / "out"
    align(frames, out)
    (out / "mine.txt").write_text("kept")
    assert "--overwrite" in align(frames, out, code=1).stderr
    (frames / "f5.png").unlink()
    align(frames, out, "--overwrite", "--outputs", "aligned")
    written = {name for name in contents(out) if not name.startswith(".")}
    assert written == {"mine.txt", "config.yaml", "transforms.json", *(f"aligned/f{i}.png" for i in range(5))}


def test_the_command_line_overrides_the_file_even_with_auto(frames, tmp_path, out):
    (tmp_path / "p.yaml").write_text("rank: 2\np: 0.8\noutputs: denoised")
    align(frames, out, "--config", tmp_path / "p.yaml", "--rank", "auto")
    fit = read_run(out)["fit"]
    assert fit["p"] == 0.8 and fit["multi_rank"][0] > 2
    assert "\nrank: auto\n" in (out / "config.yaml").read_text(encoding="utf-8")
