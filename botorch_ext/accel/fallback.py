"""What every accelerated function does around its fast routes: fall back, and keep account."""

import inspect
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from torch import Tensor

from botorch_ext.accel.report import Row, busy_threads, record
from botorch_ext.acquisition.outcomes import NoClosedForm, tensors_in

T = TypeVar("T")


class FallBack(Exception):
    """Raised to leave a fast route. The user sees its message only as a reason in the report."""


class Attempt:
    """The routes that one call took, and the reasons against faster ones. Its parts may differ."""

    def __init__(self) -> None:
        self.routes: set[str] = set()
        self.reasons: list[str] = []

    def took(self, route: str, reasons: Iterable[str] = ()) -> None:
        """Note the route that gave a result."""
        self.routes.add(route)
        self.reasons.extend(reasons)

    def leave_to_botorch(self, why: object) -> None:
        """Note why no fast route applies."""
        self.reasons.append(f"Left to BoTorch: {why}.")


_current: ContextVar[Attempt | None] = ContextVar("attempt", default=None)


def is_within_a_call() -> bool:
    """Whether an accelerated call is running. BoTorch's names then keep their own meaning."""
    return _current.get() is not None


@contextmanager
def accounted(function: str) -> Iterator[Attempt]:
    """Record the block as a call of that function, or as a part of the call that it is within."""
    if (outer := _current.get()) is not None:
        yield outer
        return
    attempt = Attempt()
    token = _current.set(attempt)
    busy_threads.add(threading.get_ident())
    begin = time.perf_counter()
    try:
        yield attempt
    finally:
        _current.reset(token)
        busy_threads.discard(threading.get_ident())
        route = " and ".join(sorted(attempt.routes)) or "interrupted"
        reasons = tuple(dict.fromkeys(attempt.reasons))
        record(Row(function, route, 1, time.perf_counter() - begin, reasons))


def is_plain_box(bounds: object) -> bool:
    """Whether the bounds are a `2 x d` tensor of finite numbers, with the lower row first."""
    if not (isinstance(bounds, Tensor) and bounds.is_floating_point() and bounds.dim() == 2):
        return False
    return len(bounds) == 2 and bool(bounds.isfinite().all() and (bounds[0] <= bounds[1]).all())


def check_no_gradients(**arguments: object) -> None:
    """Raise `FallBack` if a tensor in the arguments requires a gradient.

    BoTorch's results are then differentiable by it, and those of the fast routes are not.
    """
    for name, value in arguments.items():
        if any(tensor.requires_grad for tensor in tensors_in(value)):
            raise FallBack(f"`{name}` requires a gradient")


def check_defaults(
    signature: inspect.Signature, arguments: Mapping[str, object], known: Collection[str]
) -> None:
    """Raise `FallBack` unless every argument is a known one, or has its parameter's default.

    So a keyword that a later BoTorch adds costs the fast routes only in the calls that use it.
    """
    for name, value in arguments.items():
        if name in known or name not in signature.parameters:
            continue
        parameter = signature.parameters[name]
        default = {} if parameter.kind is parameter.VAR_KEYWORD else parameter.default
        if not (value is default or (type(value) is type(default) and value == default)):
            raise FallBack(f"the argument `{name}` is not known")


def fast_or_botorchs(
    function: str, fast: Callable[[Attempt], T | None], botorchs: Callable[[], T]
) -> T:
    """The result of `fast`, unless that is None or raises. It must then have changed nothing.

    A `FallBack` gives the reason. Any other exception is unexpected, and costs a warning.
    """
    with accounted(function) as attempt:
        unexpected = None
        try:
            if (result := fast(attempt)) is not None:
                return result
        except (FallBack, NoClosedForm) as reason:
            attempt.leave_to_botorch(reason)
        except Exception as error:
            # If the error is the user's own, BoTorch's function raises it too.
            unexpected = repr(error)
            attempt.leave_to_botorch(f"a fast route failed with {unexpected}")
        attempt.took("BoTorch")
        result = botorchs()
    if unexpected is not None:
        warnings.warn(
            f"A fast route of botorch_ext failed with {unexpected}, so BoTorch's own function gave "
            "the result.",
            RuntimeWarning,
            stacklevel=4,
        )
    return result
