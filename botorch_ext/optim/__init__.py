"""Maximisers of acquisition functions."""

import importlib
from typing import TYPE_CHECKING, Any

from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.generators.evolution import gen_candidates_evolution
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs
from botorch_ext.optim.greedy import optimize_acqf_greedy
from botorch_ext.optim.higa import optimize_acqf_higa
from botorch_ext.optim.moi import optimize_acqf_moi
from botorch_ext.optim.niching import gen_candidates_niching, optimize_acqf_niching

if TYPE_CHECKING:
    from botorch_ext.accel import (
        explain,
        optimize_acqf,
        optimize_acqf_discrete,
        optimize_acqf_many,
        optimize_acqf_mixed,
    )

__all__ = [
    "Box",
    "explain",
    "gen_candidates_evolution",
    "gen_candidates_lbfgs",
    "gen_candidates_niching",
    "optimize_acqf",
    "optimize_acqf_discrete",
    "optimize_acqf_greedy",
    "optimize_acqf_higa",
    "optimize_acqf_many",
    "optimize_acqf_mixed",
    "optimize_acqf_moi",
    "optimize_acqf_niching",
]


def __getattr__(name: str) -> Any:
    """The optimizers that know BoTorch's classes live in `accel`, a later layer."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("botorch_ext.accel"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
