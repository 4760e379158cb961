"""Small batches with known shifts, and ways to run the command on them."""

import json
import signal
import subprocess
import sys
import time

import cv2
import numpy as np
from click.testing import CliRunner
from scipy import ndimage

from tfmttp_cli.commands import cli

COMMAND = [sys.executable, "-c", "from tfmttp_cli.commands import main; main()"]
_MARGIN = 24


def shifted(count=6, size=(64, 48), seed=0, reach=3.0, noise=1.0, channels=None):
    """uint8 views of one texture, and for each the (x, y) at which it lies in the texture."""
    rng = np.random.default_rng(seed)
    shape = (size[1] + 2 * _MARGIN, size[0] + 2 * _MARGIN, channels or 1)
    scene = sum(ndimage.gaussian_filter(rng.normal(size=shape), (s, s, 0)) * s for s in (1.5, 4))
    scene = 128 + 30 * scene / scene.std()
    places = rng.uniform(-reach, reach, (count, 2))
    frames = np.array(
        [
            np.dstack([ndimage.shift(plane, (-y, -x), order=3) for plane in np.moveaxis(scene, 2, 0)])
            for x, y in places
        ]
    )[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    frames = np.clip(np.rint(frames + rng.normal(0, noise, frames.shape)), 1, 254).astype(np.uint8)
    return (frames if channels else frames[..., 0]), places


def shift_error(matrices, places):
    """The worst error in pixels, once the common pose is removed."""
    errors = np.asarray(matrices)[:, :2, 2] - places
    return np.abs(errors - np.median(errors, axis=0)).max()


def write_frames(folder, frames, pattern="f{}.png", first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for index, frame in enumerate(frames, first):
        assert cv2.imwrite(str(folder / pattern.format(index)), frame)
    return folder


def read_image(path):
    return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)


def read_layer(out, layer):
    return np.array([read_image(out / layer / image["output"]) for image in read_run(out)["images"]])


def read_run(out):
    return json.loads((out / "transforms.json").read_text(encoding="utf-8"))


def matrices_of(out):
    return np.array([image["matrix"] for image in read_run(out)["images"]])


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def tfmttp(*arguments, code=0):
    """Runs the command in this process."""
    result = CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def align(frames, out, *arguments, code=0):
    return tfmttp("align", frames, "--out", out, "--transform", "translation", *arguments, code=code)


def refusal(frames, out, *arguments):
    """The one message of an alignment that must be refused, and must leave nothing."""
    message = align(frames, out, *arguments, code=1).stderr
    assert message.count("\n") == 1 and "fault in tfmttp" not in message, message
    assert not out.exists()
    return message


def heed_ctrl_c():
    """A shell starts a job in the background with SIGINT ignored, and its children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def finished_tasks(out, key):
    return list(out.glob(f".tfmttp-work/run-*/state/{key}"))


def start(frames, out, *arguments):
    """`align`, in a process of its own."""
    words = ["align", frames, "--out", out, "--transform", "translation", *arguments]
    return subprocess.Popen(
        [*COMMAND, *map(str, words)], stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c
    )


def wait_for_task(process, out, key):
    """Returns once a running alignment has finished a task whose key matches."""
    deadline = time.monotonic() + 120
    while not finished_tasks(out, key):
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.001)
