"""What a long movie is timed against, as whole commands: python -m benchmarks.movie_peers PEER MOVIE OUT.

`copy` only reads and writes the frames, which no tool can beat. `fft` is the loop that people write for
themselves: correlate each frame with a mean picture, fit a parabola to the peak, and shift.
"""

import json
import sys
from pathlib import Path

import cv2
import numpy as np
import tifffile

_TEMPLATE_FRAMES = 100
_BLUR = 1.0  # pixels; the finest detail of a dim frame is mostly noise


class Correlator:
    def __init__(self, template: np.ndarray) -> None:
        self._window = np.sqrt(cv2.createHanningWindow(template.shape[::-1], cv2.CV_32F))
        template = template.astype(np.float32)
        detail = cv2.GaussianBlur(template, (0, 0), _BLUR) - cv2.GaussianBlur(template, (0, 0), 4 * _BLUR)
        self._spectrum = cv2.dft(detail * self._window)

    def shift_of(self, frame: np.ndarray) -> np.ndarray:
        spectrum = cv2.dft(cv2.subtract(frame, cv2.mean(frame)[0], dtype=cv2.CV_32F) * self._window)
        surface = cv2.idft(
            cv2.mulSpectrums(spectrum, self._spectrum, 0, conjB=True), flags=cv2.DFT_REAL_OUTPUT
        )
        peak, sides = np.array(cv2.minMaxLoc(surface)[3]), np.array(frame.shape[::-1])
        columns, rows = (peak[:, None] + [-1, 0, 1]) % sides[:, None]
        low, middle, high = np.array([surface[peak[1], columns], surface[rows, peak[0]]]).T
        return (peak + sides // 2) % sides - sides // 2 + (low - high) / (2 * (low + high) - 4 * middle)


def _undone(frame: np.ndarray, shift: np.ndarray) -> np.ndarray:
    matrix = np.column_stack([np.eye(2), -shift])
    return cv2.warpAffine(frame, matrix, frame.shape[::-1], None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE)


def fft(frames: np.ndarray) -> np.ndarray:
    """Aligns the frames in place, and returns how far each had moved."""
    correlator = Correlator(frames[len(frames) // 2])
    for _ in range(2):
        some = frames[:: -(-len(frames) // _TEMPLATE_FRAMES)]
        correlator = Correlator(sum(_undone(each, correlator.shift_of(each)) / len(some) for each in some))
    shifts = np.empty((len(frames), 2))
    for index, frame in enumerate(frames):
        shifts[index] = correlator.shift_of(frame)
        frames[index] = _undone(frame, shifts[index])
    return shifts


PEERS = {"copy": lambda frames: np.zeros((len(frames), 2)), "fft": fft}


if __name__ == "__main__":
    peer, movie, out = sys.argv[1], sys.argv[2], Path(sys.argv[3])
    stack = tifffile.imread(movie)
    images = [{"matrix": [[1, 0, -x], [0, 1, -y], [0, 0, 1]]} for x, y in PEERS[peer](stack).tolist()]
    out.mkdir()
    tifffile.imwrite(out / "aligned.tif", stack)
    (out / "transforms.json").write_text(json.dumps({"images": images}))
