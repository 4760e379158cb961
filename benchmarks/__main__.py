"""Measure tfmttp beside other tools, and print Markdown tables. Compare times only within one run."""

import argparse
import os
import platform
from importlib.metadata import version

from .bending import BENDING, bending
from .cases import CASES, GROWTH, LONG_MOVIE
from .denoising import MOVIES, denoising
from .movie import long_movie
from .peers import PEERS
from .tables import comparison, growth

PARTS = ("comparison", "movie", "denoising", "bending", *GROWTH)
PACKAGES = ("tfmttp", "numpy", "opencv-python-headless", "pystackreg", "rasl")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    for name, choices in (("parts", PARTS), ("cases", CASES), ("peers", PEERS)):
        parser.add_argument(
            f"--{name}",
            nargs="*",
            choices=choices,
            default=list(choices),
            metavar="NAME",
            help=f"any of {', '.join(choices)} (default: all)",
        )
    parser.add_argument("--slow", action="store_true", help="run rasl on the large cases too: minutes each")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=900, help="seconds after which a command is stopped")
    asked = parser.parse_args()

    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    print(f"{platform.machine()}, {os.cpu_count()} CPUs, Python {platform.python_version()}, {versions}")
    parts = []
    if "comparison" in asked.parts:
        cases = {name: CASES[name] for name in asked.cases}
        parts.append(comparison(cases, asked.peers, asked.seed, asked.limit, asked.slow))
    if "movie" in asked.parts:
        parts.append(long_movie(LONG_MOVIE, asked.seed, asked.limit))
    if "denoising" in asked.parts:
        parts.append(denoising(MOVIES, asked.seed))
    if "bending" in asked.parts:
        parts.append(bending(BENDING, asked.seed))
    if curves := {axis: cases for axis, cases in GROWTH.items() if axis in asked.parts}:
        parts.append(growth(curves, asked.seed, asked.limit))
    for part in parts:
        print()
        for line in part:
            print(line, flush=True)


if __name__ == "__main__":
    main()
