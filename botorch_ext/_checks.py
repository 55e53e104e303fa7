"""Argument checks and size limits, shared by every layer so that errors read alike."""

import importlib
import math
import operator
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence, Set
from types import ModuleType
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

# An exact GP keeps several n x n matrices while it is fitted: 4000 points stay under 2 GiB.
MAX_OBSERVATIONS = 4000
# In one run of the loop, whose GP is then given a subset.
MAX_POINTS = 100_000
MAX_Q = 256
# moocore ranks no more.
MAX_OBJECTIVES = 255
# The cost of a moment grows with its order, and E[I^g] leaves float64 long before this.
MAX_ORDER = 500

# A message lists no more values than this.
_MOST_NAMED = 10
# `float` reads the digits of any script, but only these signs.
_PLAIN_SIGNS = str.maketrans("−－＋．ｅＥ", "--+.eE")


def device(where: torch.device | None) -> None:
    """Refuse a device that has no float64, such as Apple's MPS."""
    if where is None or where.type in ("cpu", "cuda"):
        return
    try:
        torch.zeros((), dtype=torch.float64, device=where)
    except TypeError as error:
        raise UnsupportedError(
            f"The device {where} has no float64, which the tails of the formulas need even for a "
            "float32 model. Move the model and the data to the CPU or to CUDA."
        ) from error


def library(name: str, extra: str, needed_by: str) -> ModuleType:
    """Import an optional library, or raise an `ImportError` that names the extra which has it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        message = f"{needed_by} needs {name}: pip install 'botorch_ext[{extra}]'."
        raise ImportError(message) from error


def as_double(name: str, value: Any) -> Tensor:
    """Copy `value` to a float64 tensor, with NaN for what is masked or missing.

    `torch.as_tensor` would round a float to float32, and read the numbers behind a mask.
    """
    if isinstance(value, Tensor) and not value.is_complex():
        device(value.device)
        return value.detach().to(torch.float64, copy=True)
    try:
        if isinstance(value, list | tuple) and any(isinstance(v, Tensor) for v in value):
            return torch.stack([as_double(name, v).cpu() for v in value])
        return torch.from_numpy(_real_array(value))
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(
            f"`{name}` must be a number or a rectangular array of numbers; got {value!r}."
        ) from error


def is_empty(cell: Any) -> bool:
    """Whether a table's cell holds nothing: None, NaN, blank text, or a missing or masked entry."""
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return math.isnan(cell)
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return bool(np.isnat(cell))
    return cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")


def number_in(text: str) -> float | None:
    """The number that a text spells, with a typeset minus or full-width signs too."""
    try:
        return float(text.translate(_PLAIN_SIGNS))
    except ValueError:
        return None


def cell(name: str, value: Any, place: str = "") -> Any:
    """A table's cell with NaN if it is empty, and a number for text. "#DIV/0!" is refused."""
    if is_empty(value):
        return math.nan
    if not isinstance(value, str):
        return value
    number = number_in(value)
    if number is None:
        raise ValueError(
            f"`{name}` has the text {value!r}{place}. It must be a number, with a decimal point "
            "and no unit or separator of thousands."
        )
    return number


def listed(values: Iterable[Any], write: Callable[[Any], str] = repr) -> str:
    """The values for a message, of which only the first few are written out."""
    texts = list(map(write, values))
    named = ", ".join(texts[:_MOST_NAMED])
    return named if len(texts) <= _MOST_NAMED else f"{named} and {len(texts) - _MOST_NAMED} more"


def is_pandas(value: Any, kind: str) -> bool:
    """Whether `value` is a pandas "DataFrame" or "Series", without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def _real_array(value: Any) -> np.ndarray:
    if is_pandas(value, "DataFrame") or is_pandas(value, "Series"):
        value = value.to_numpy(dtype=object).tolist()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _real_array(value.data))
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float}:
        return np.array([_real_array(item) for item in value])
    if type(value).__name__ == "NAType":
        return np.array(np.nan)
    if np.asarray(value).dtype.kind in "cmM":
        raise TypeError("NumPy would cast complex numbers and times to floats")
    return np.array(value, dtype=np.float64)


def not_nan(name: str, value: Any) -> Tensor:
    """Return `value` in float64, after checking that it holds no NaN."""
    tensor = as_double(name, value)
    if tensor.isnan().any():
        raise ValueError(f"`{name}` must be a number or a tensor of numbers; got {value!r}.")
    return tensor


def parameter(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, whole: bool = False
) -> Tensor:
    """Return `value` in float64, after checking that it is finite and within [low, high]."""
    tensor = as_double(name, value)
    good = tensor.isfinite() & (tensor >= low) & (tensor <= high)
    if whole:
        good = good & (tensor == tensor.round())
    if not good.all():
        kind = "a whole number" if whole else "a finite number"
        if high < math.inf:
            kind += f" from {low:g} to {high:g}"
        elif low > -math.inf:
            kind += f" of at least {low:g}"
        raise ValueError(f"`{name}` must be {kind}; got {tensor[~good][0].item()}.")
    return tensor


def positive(name: str, value: Any) -> Tensor:
    """Return `value` in float64, after checking that it is finite and above zero."""
    tensor = parameter(name, value)
    if (tensor <= 0).any():
        raise ValueError(f"`{name}` must be above 0; got {value}.")
    return tensor


def count(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return `value` as an int, after checking that it is a whole number within its limits."""
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"`{name}` must be an integer; got {value!r}.") from None
    if number < low:
        raise ValueError(f"`{name}` must be at least {low}; got {number}.")
    if high is not None and number > high:
        raise ValueError(f"`{name}` is {number}, above the limit of {high}; ask for less.")
    return number


def positions(name: str, value: Any, n: int) -> list[int]:
    """The distinct rows, of n, that one index, several or n bools select. −1 is the last.

    A Series of bools is aligned by its index.
    """
    if is_pandas(value, "Series") and value.dtype.kind == "b":
        value = _marked_labels(name, value, n)
    if isinstance(value, Tensor):
        value = value.cpu().numpy()
    if isinstance(value, Set | Iterator):
        value = list(value)
    indices = np.asarray(value)
    if indices.dtype == bool and indices.shape == (n,):
        return np.flatnonzero(indices).tolist()
    if not indices.size:
        return []
    if indices.dtype.kind not in "iu" or indices.ndim > 1:
        raise ValueError(
            f"`{name}` must be positions, such as `frame.index[...]`, or a bool for each of the "
            f"{n} rows; got {value!r}."
        )
    given = indices.reshape(-1).tolist()
    if beyond := [index for index in given if not -n <= index < n]:
        raise ValueError(f"`{name}` has {beyond}, but there are only {n} rows, counted from 0.")
    return sorted({index % n for index in given})


def _marked_labels(name: str, mask: Any, n: int) -> Any:
    """The rows that a Series of bools marks, by its index: its table may have been sorted."""
    labels = np.asarray(mask.index)
    are_positions = labels.dtype.kind in "iu" and ((labels >= 0) & (labels < n)).all()
    # A filtered table whose index has been reset no longer says which rows it has.
    is_renumbered = 0 < len(labels) < n and np.array_equal(labels, np.arange(len(labels)))
    if not are_positions or is_renumbered or mask.index.has_duplicates or mask.hasnans:
        raise ValueError(
            f"`{name}` is a Series of bools, so it needs a bool for each of the {n} rows, or for "
            "some of them, with their positions as its index. Take it from `result().to_frame()` "
            "without changing the index, or pass the positions themselves."
        )
    return labels[mask.to_numpy(dtype=bool)]


def batch_size(q: Any) -> int:
    """Check the number of points asked for in one call."""
    return count("q", q, high=MAX_Q)


def observations(n: int) -> None:
    """Refuse more rows than an exact GP can hold."""
    if n > MAX_OBSERVATIONS:
        raise ValueError(
            f"{n} observations are above the limit of {MAX_OBSERVATIONS} for an exact GP; "
            "use a subset of them, or a model of your own."
        )


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not one of `options`."""
    if value not in tuple(options):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}; got {value!r}.")


def signs(maximize: bool | Sequence[bool] | Tensor, m: int) -> Tensor:
    """Return +1 for each of `m` objectives that is maximised and -1 for the others."""
    flags = as_double("maximize", maximize)
    if flags.shape not in ((), (m,)) or not ((flags == 0) | (flags == 1)).all():
        raise ValueError(
            f"`maximize` must be a bool, or one for each of the {m} objectives; got {maximize!r}."
        )
    return (2 * flags - 1).expand(m).clone()


def point(name: str, value: Any, m: int | None) -> Tensor:
    """Check a point of objective space, `batch x m`; `m=None` accepts any length."""
    tensor = torch.atleast_1d(parameter(name, value))
    if m is not None and tensor.shape[-1] != m:
        raise ValueError(
            f"`{name}` needs one value for each of the {m} objectives; got {tensor.shape[-1]}: "
            f"{tensor.tolist()}."
        )
    return tensor


def box_bounds(bounds: Any) -> Tensor:
    """Check finite `2 x d` bounds; a floating-point tensor keeps its dtype and device."""
    if not (isinstance(bounds, Tensor) and bounds.is_floating_point()):
        bounds = as_double("bounds", bounds)
    if bounds.dim() != 2 or bounds.shape[0] != 2 or bounds.shape[1] == 0:
        raise ValueError(
            f"`bounds` must be 2 x d, lower row first; got shape {tuple(bounds.shape)}."
        )
    if not (bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()):
        raise ValueError(f"`bounds` must be finite, with lower <= upper; got {bounds.tolist()}.")
    device(bounds.device)
    return bounds.detach()


def data(X: Tensor, Y: Tensor, d: int | None = None) -> None:
    """Check training data: X is `n x d`, Y is `n x m`, and both are finite."""
    if not (isinstance(X, Tensor) and isinstance(Y, Tensor)):
        raise TypeError(f"`X` and `Y` must be tensors; got {type(X)} and {type(Y)}.")
    if (
        X.dim() != 2
        or Y.dim() != 2
        or len(X) != len(Y)
        or d not in (None, X.shape[1])
        or not Y.numel()
    ):
        raise ValueError(
            f"`X` must be n x {d or 'd'} and `Y` n x m, with n >= 1; got {tuple(X.shape)} and "
            f"{tuple(Y.shape)}. For one objective pass `Y.unsqueeze(-1)`."
        )
    device(X.device)
    for name, tensor in (("X", X), ("Y", Y)):
        if not tensor.isfinite().all():
            raise ValueError(f"`{name}` holds NaN or inf; leave those rows out.")


def data_of_problems(X: Tensor, Y: Tensor, d: int) -> None:
    """Check the training data of R problems: X is `R x n x d`, Y is `R x n x m`, both finite."""
    if Y.dim() != 3 or X.shape[:2] != Y.shape[:2] or X.shape[2] != d or not Y.numel():
        raise ValueError(
            f"For R problems `X` must be R x n x {d} and `Y` R x n x m, with the same R and n; got "
            f"{tuple(X.shape)} and {tuple(Y.shape)}. For one objective pass `Y.unsqueeze(-1)`."
        )
    device(X.device)
    for name, tensor in (("X", X), ("Y", Y)):
        if problems := (~tensor.isfinite()).flatten(1).any(1).nonzero()[:, 0].tolist():
            raise ValueError(f"`{name}` holds NaN or inf, in the problems {listed(problems)}.")


def bounds_of_problems(bounds: Tensor, count: int) -> Tensor:
    """Check `R x 2 x d` bounds, one pair for each problem, and return them as `2 x R x d`."""
    if bounds.shape[:2] != (count, 2):
        raise ValueError(
            f"`bounds` must be 2 x d, or {count} x 2 x d for the {count} problems; got shape "
            f"{tuple(bounds.shape)}."
        )
    return box_bounds(bounds.transpose(0, 1).flatten(1)).unflatten(1, (count, -1))


def points_of(X: Tensor, d: int) -> None:
    """Refuse points of another dimension than d, which would otherwise broadcast."""
    if X.dim() < 2 or X.shape[-1] != d:
        raise ValueError(f"`X` must be batch x q x {d}; got shape {tuple(X.shape)}.")
