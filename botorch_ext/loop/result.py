"""What a run has found, and how that is shown as text and as a table."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.outcomes import outcome_names, unused_name

# The data of a result.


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


# A result as text and as a table.

if TYPE_CHECKING:
    import pandas

# The most characters shown of a choice or of a failure's reason.
_LONGEST = 200


def as_frame(result: Findings) -> "pandas.DataFrame":
    """A result as a table, as `Result.to_frame` describes."""
    pandas = check.library("pandas", "pandas", "`to_frame`")

    columns: dict[str, Any]
    if result.names is None:
        columns = {f"x{j}": column for j, column in enumerate(result.X.cpu().numpy().T)}
    else:
        columns = {}
        for name in result.names:
            values = [point[name] for point in result.X]
            # pandas would turn None into NaN, or 1 into 1.0, among choices of several types.
            dtype = object if len(set(map(type, values))) > 1 else None
            columns[name] = pandas.Series(values, dtype=dtype)

    variables = list(columns)
    names = outcome_names(len(result.maximize), result.Y.shape[1], variables)
    columns.update(zip(names, result.Y.cpu().numpy().T, strict=True))
    if result.Yvar is not None:
        for name, column in zip(names, result.Yvar.cpu().numpy().T, strict=True):
            columns[unused_name(f"{name}_var", variables)] = column
    reasons = {failure.index: failure.reason for failure in result.failures}
    errors = [reasons.get(index) for index in range(len(result.Y))]
    columns[unused_name("error", variables)] = pandas.Series(errors, dtype=object)
    return pandas.DataFrame(columns)


def as_text(result: Findings) -> str:
    """A result as a few lines of text."""
    lines = [f"Result: {result.message}"]
    if result.x is not None:
        lines.append(f"  fun: {_value(result)}")
        if isinstance(result.x, dict):
            lines.append("  x:")
            lines += [f"    {_plain(name)} = {_shown(x)}" for name, x in result.x.items()]
        else:
            lines.append(f"  x: {_numbers(result.x)}")
    if len(result.pareto_Y) > 1:
        lines.append(f"  front: {len(result.pareto_Y)} points")
    lines.append(f"  evaluations: {len(result.Y)}")
    if result.failures:
        last_line = result.failures[-1].reason.strip().rpartition("\n")[2]
        lines.append(f"  failed: {len(result.failures)}. The latest: {_plain(last_line)}")
    return "\n".join(lines)


def _value(result: Findings) -> str:
    if result.std is None:
        return _numbers(result.fun)
    return f"{_numbers(result.fun)} ± {_numbers(result.std, digits=2)} (predicted, ± 1 std)"


def _numbers(values: Any, digits: int = 6) -> str:
    if np.ndim(values) == 0:
        return f"{values:.{digits}g}"
    return f"[{', '.join(_numbers(value, digits) for value in values)}]"


def _shown(value: Any) -> str:
    return _numbers(value) if isinstance(value, float) else _plain(repr(value))


def _plain(text: str) -> str:
    """A text made short, and without characters that a terminal would act on."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: _LONGEST + 1])
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."


# What a run has found.

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Result(Findings):
    """The state of a run, in the user's own units and signs.

    Attributes:
        x: The best feasible point as `f` takes it, or None if there is none yet. It lies in the
            space, and all its outcomes were measured. With several objectives it is the point of
            the front that does best toward the target, or its centre. With `noisy=True`, or once a
            `Yvar` is told, the model chooses among the evaluated ones.
        fun: Its value: a float, or an array with one entry for each objective. If the model chose
            it, that is the model's prediction.
        X: Every evaluated point in the order told, as `ask` gives points.
        Y: Their `n x m` outcomes, with NaN for a failure and for what was not measured.
        pareto_X: The feasible points that no other dominates.
        pareto_Y: Their objectives. Under noise these, and `fun`, are estimates.
        failures: The failed evaluations.
        target_met: Whether a feasible point is at least as good as the target in every objective;
            None without a target.
        message: Why the run ended.
        maximize: The direction of each objective in Y. Any further columns are constraints.
        feasible: Whether any feasible point has been found.
        std: If the model chose x, the standard deviation of `fun`, in the same form. Else None.
        Yvar: The noise variances of Y, with NaN where unknown; None if none was told.
        names: Those of the variables, if they have any.
    """

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each evaluation, failed ones too. It needs the extra `pandas`.

        The columns are the variables by name, or x0, x1 and so on; the objectives y, or y0, y1 and
        so on; any constraints c0, c1 and so on; the variances that were told, as y_var and the
        like; and `error`, the reason for a failure. A name that a variable has gets a further "_".
        """
        return as_frame(self)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        # The class keeps a notebook from reading dollar signs as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(as_text(self))}</pre>'
