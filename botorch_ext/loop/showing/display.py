"""A result as text and as a table."""

from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_ext.loop.recording.outcomes import outcome_names, unused_name
from botorch_ext.loop.showing.findings import Findings

if TYPE_CHECKING:
    import pandas

# The most characters shown of a choice or of a failure's reason.
_LONGEST = 200


def as_frame(result: Findings) -> "pandas.DataFrame":
    """`Result.to_frame`."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_frame` needs pandas: pip install 'botorch_ext[pandas]'.") from error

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
    """A few lines for a person."""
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
    """Short, and without characters that a terminal would act on."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: _LONGEST + 1])
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."
