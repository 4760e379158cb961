"""Further processes share a long stage's tasks, and are never needed."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
import tifffile

from tests.support.runs import COMMAND, align, contents, shifted
from tfmttp_cli.errors import TfmttpError
from tfmttp_cli.pipeline.execution.memory import Budget, Need
from tfmttp_cli.pipeline.execution.processes import start_processes
from tfmttp_cli.pipeline.execution.progress import Progress


def sign(path, crew):
    path.write_text(str(os.getpid()))


def sign_or_die(path, home, crew):
    if os.getpid() != home:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(60)
    sign(path, crew)


def refuse(crew):
    raise TfmttpError("no")


@pytest.fixture
def workers():
    with start_processes(1, Budget.of(None, 2, 0), Progress(), roomy=False) as started:
        started.idle.put(started.idle.get(timeout=120))
        yield started


def test_tasks_run_in_the_other_process_stage_after_stage(workers, tmp_path):
    for stage in "ab":
        paths = [tmp_path / f"{stage}{at}" for at in range(4)]
        workers.run(stage, [partial(sign, path) for path in paths], Need())
        assert {path.read_text() for path in paths} - {str(os.getpid())}


def test_the_task_of_a_process_that_dies_is_done_here(workers, tmp_path):
    paths = [tmp_path / str(at) for at in range(4)]
    workers.run("", [partial(sign_or_die, path, os.getpid()) for path in paths], Need())
    assert {path.read_text() for path in paths} == {str(os.getpid())}
    assert workers.idle.empty()


def test_an_error_reaches_the_caller(workers):
    with pytest.raises(TfmttpError, match="no"):
        workers.run("", [refuse, refuse], Need())


def test_processes_change_no_byte_and_load_nothing_from_the_working_folder(tmp_path, out):
    tifffile.imwrite(stack := tmp_path / "stack.tif", shifted(300, (40, 32), reach=1.5)[0])
    (tmp_path / "queue.py").write_text("open('loaded', 'w')")
    align(stack, tmp_path / "alone", "--jobs", 1)
    command = [sys.executable, "-P", *COMMAND[1:], "align", stack, "--out", out, "--jobs", "2", "--verbose"]
    command += ["--transform", "translation"]
    assert "2 processes" in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert contents(out) == contents(tmp_path / "alone")
    assert not (tmp_path / "loaded").exists()
