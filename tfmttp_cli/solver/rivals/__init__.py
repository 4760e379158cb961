"""The five methods that the paper compares TFM-TTP with, each an inner solver for the shared outer loop."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...options import Options
from ..paper.problem import Method
from .lp_admm import LpAdmm
from .ncalts import Ncalts
from .nqlsd import Nqlsd
from .rasl import Rasl
from .t_grasta import TGrasta

__all__ = ["make_rival"]


def make_rival(options: Options, unitary: np.ndarray | None) -> Method:
    """The solver that `options.method` names. `unitary` is the (n, n) U, or None to take it from the data."""
    if options.method == "ncalts":
        return Ncalts(options, unitary)
    solvers: dict[str, Callable[[Options], Method]] = {
        "rasl": Rasl,
        "t-grasta": TGrasta,
        "nqlsd": Nqlsd,
        "lp-admm": LpAdmm,
    }
    return solvers[options.method](options)
