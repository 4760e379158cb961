import os
import re
import subprocess
import sys

import pytest
from click.shell_completion import ShellComplete

from tests.support.runs import COMMAND, align, shifted, tfmttp, write_frames
from tfmttp_cli import Options
from tfmttp_cli.commands import COMMANDS, cli
from tfmttp_cli.files.parameters import read_parameters
from tfmttp_cli.options import DECLARED
from tfmttp_cli.options.model import ModelOptions
from tfmttp_cli.options.steering import OutputOptions, SteeringOptions


def imported(*arguments):
    command = [COMMAND[0], "-X", "importtime", *COMMAND[1:], *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}


def test_nothing_is_imported_before_it_is_needed(tmp_path):
    assert imported("--help").isdisjoint({"numpy", "yaml"})
    run = imported("align", write_frames(tmp_path / "frames", shifted(3)[0]), "--out", tmp_path / "out")
    assert "numpy" in run and run.isdisjoint({"scipy", "tifffile", "imageio", "PIL", "av", "dask", "tqdm"})


def test_help_is_grouped_and_has_every_flag_and_examples():
    assert all(name in tfmttp("--help").stdout for name in COMMANDS)
    text = tfmttp("align", "--help").stdout
    assert all(f"{title}:\n" in text for title in ("Examples", "Output", "Model", "Steering", "Running"))
    for each in DECLARED.values():
        has_flag = f"  --{each.name.replace('_', '-')} " in text
        assert has_flag == (each.group in (ModelOptions, OutputOptions, SteeringOptions)), each.name


def test_config_prints_the_defaults(tmp_path):
    (tmp_path / "p.yaml").write_bytes(tfmttp("config").stdout_bytes)
    values = read_parameters(tmp_path / "p.yaml")
    assert values.keys() == DECLARED.keys() and Options(**values) == Options()


@pytest.mark.parametrize(
    "arguments", [("--p", "nan"), ("--p", 2), ("--memory", "lots"), ("--jobs", 0), ("-q", "-v"), ("--nope",)]
)
def test_wrong_use_exits_with_2(tmp_path, arguments):
    assert "Error: " in align(tmp_path, tmp_path / "out", *arguments, code=2).stderr


def test_a_fault_of_our_own_is_one_message_too(tmp_path, monkeypatch):
    monkeypatch.setattr("tfmttp_cli.pipeline.align.find_frames", lambda *_, **keys: 1 / 0)
    assert "TFMTTP_TRACEBACK" in align(tmp_path, tmp_path / "out", code=1).stderr
    monkeypatch.setenv("TFMTTP_TRACEBACK", "1")
    with pytest.raises(ZeroDivisionError):
        align(tmp_path, tmp_path / "out")


@pytest.mark.parametrize(
    ("before", "typed", "offered"),
    [
        ([], "al", ["align"]),
        (["align"], "--tr", ["--transform"]),
        (["align", "--transform"], "a", ["auto", "affine"]),
        (["align", "--outputs"], "aligned,me", ["aligned,mean", "aligned,median"]),
    ],
)
def test_completion(before, typed, offered):
    completer = ShellComplete(cli, {}, "tfmttp", "_TFMTTP_COMPLETE")
    assert [item.value for item in completer.get_completions(before, typed)] == offered


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_progress_bars(tmp_path):
    import termios

    screen, line = os.openpty()
    termios.tcsetwinsize(line, (24, 80))
    frames = write_frames(tmp_path / "frames", shifted(3)[0])
    subprocess.run([*COMMAND, "align", frames, "--out", tmp_path / "out"], stderr=line, check=True)
    shown = os.read(screen, 2**16).decode(errors="replace")
    os.close(screen)
    os.close(line)
    assert "Aligning" in shown and "% |" in shown
    assert re.search(r"Writing .* frames/s, \S+ left", shown)
