"""The data of a result."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Failure:
    """A failed evaluation: its row in `Result.X`, the point, and the traceback or other reason."""

    index: int
    x: Any
    reason: str


@dataclass(frozen=True, repr=False)
class Findings:
    """The fields of `Result`, which describes them and adds the ways to show them."""

    x: Any
    fun: Any
    X: Any
    Y: Tensor
    pareto_X: Any
    pareto_Y: Tensor
    failures: list[Failure]
    target_met: bool | None
    message: str
    maximize: list[bool]
    feasible: bool = True
    std: Any = None
    Yvar: Tensor | None = None
    names: list[str] | None = None
    # For figures: the `n x m` outcomes by which the best point was chosen, which are predictions if
    # `std` is given. A row that could not be chosen is NaN.
    _compared_Y: Tensor | None = None
