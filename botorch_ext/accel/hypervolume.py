"""Building qLogNEHVI more quickly. This relies on BoTorch's private methods."""

import inspect
import sys
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import moocore
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.utils.multi_objective.box_decompositions import (
    BoxDecompositionList,
    FastNondominatedPartitioning,
)
from torch import Tensor

from botorch_ext._botorch import batch_shape
from botorch_ext.accel.closed_forms import is_known_attribute
from botorch_ext.accel.fallback import (
    Attempt,
    FallBack,
    accounted,
    fast_or_botorchs,
    is_within_a_call,
)
from botorch_ext.accel.internals import draws_for_pruning
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.improvement.hypervolume import DrawBoxes

# qLogNEHVI with all its sampled fronts split into boxes at once.


class _Unsplit(torch.nn.Module):
    """In place of BoTorch's partitioning of one draw: it only keeps the feasible outcomes."""

    def __init__(self, ref_point: Tensor, Y: Tensor) -> None:
        super().__init__()
        self.ref_point = ref_point
        self.Y = Y

    def get_hypercell_bounds(self) -> Tensor:
        return self.ref_point.expand(2, 1, -1)


class _Fronts(torch.nn.Module):
    """The reference point and the feasible outcomes of every draw, on the CPU."""

    def __init__(self, parts: list[_Unsplit]) -> None:
        super().__init__()
        self.ref_point = parts[0].ref_point.clone()
        self.draws = [part.Y for part in parts]


class QuickNoisyHypervolume(qLogNoisyExpectedHypervolumeImprovement):
    """qLogNEHVI with this package's boxes, which stands in for the user's within a fast route.

    Its boxes cover the same region as BoTorch's but are cut otherwise, so its values differ by a
    part of the smoothing.
    """

    ref_point: Tensor

    def _set_cell_bounds(self, num_new_points: int) -> None:
        self.p_class = _Unsplit  # type: ignore[assignment]
        super()._set_cell_bounds(num_new_points)
        fronts = _Fronts(list(self.partitioning.box_decompositions))  # type: ignore[attr-defined]
        self.partitioning = fronts  # type: ignore[assignment]
        draws = [Y.detach().double().numpy() for Y in fronts.draws]
        corners = torch.from_numpy(_split(draws, fronts.ref_point.detach().double().numpy()))
        self.cell_lower_bounds, self.cell_upper_bounds = self._as_cell_bounds(corners)

    def _as_cell_bounds(self, corners: Tensor) -> Tensor:
        """`2 x S x boxes x m` corners, with the sampler's shape in place of S."""
        return corners.to(self.ref_point).view(2, *self._batch_sample_shape, *corners.shape[2:])

    @property
    def fronts_need_gradients(self) -> bool:
        """Whether BoTorch's boxes would pass gradients on, as to an objective's parameters."""
        fronts = cast(_Fronts, self.partitioning)
        return fronts.ref_point.requires_grad or fronts.draws[0].requires_grad

    def attributes_with_botorchs_boxes(self) -> dict[str, Any]:
        """The `__dict__` that BoTorch's own class would have, after the same call."""
        fronts = cast(_Fronts, self.partitioning)
        parts = [FastNondominatedPartitioning(fronts.ref_point, Y) for Y in fronts.draws]
        partitioning = BoxDecompositionList(*parts)
        lower, upper = self._as_cell_bounds(partitioning.get_hypercell_bounds())
        return vars(self) | {
            "p_class": FastNondominatedPartitioning,
            "_modules": self._modules | {"partitioning": partitioning},
            "_buffers": self._buffers | {"cell_lower_bounds": lower, "cell_upper_bounds": upper},
        }


def _split(draws: list[np.ndarray], ref_point: np.ndarray) -> np.ndarray:
    """The corners of what each draw leaves undominated, `2 x S x boxes x m`."""
    counts = np.array([len(draw) for draw in draws])
    is_present = np.arange(counts.max()) < counts[:, None]
    Y = np.zeros((*is_present.shape, len(ref_point)))
    Y[is_present] = np.concatenate(draws)
    lower = ref_point[None]
    whole = DrawBoxes.shared(lower, np.full_like(lower, np.inf), len(draws), most=sys.maxsize)
    return whole.without(Y, is_present).padded()


# The baseline points that qLogNEHVI keeps, found with a quicker test of dominance.


def pruned_baseline(arguments: dict[str, Any]) -> Tensor:
    """The points on the Pareto front of any sample, given the arguments of qLogNEHVI.

    The samples are BoTorch's own, so the points and the use of torch's generator are too.
    """
    X = arguments["X_baseline"]
    given = {name: arguments[name] for name in ("objective", "constraints", "marginalize_dim")}
    draws, is_feasible = draws_for_pruning(arguments["model"], X, **given)
    ref_point = torch.as_tensor(arguments["ref_point"], dtype=X.dtype, device=X.device)
    counts = (is_feasible & (draws > ref_point).all(-1)).cpu().numpy()
    is_kept = np.zeros(draws.shape[1], dtype=bool)
    for draw, is_counted in zip(draws.detach().double().cpu().numpy(), counts, strict=True):
        if (is_counted > is_kept).any():
            front = moocore.is_nondominated(draw[is_counted], maximise=True, keep_weakly=True)
            is_kept[is_counted] |= front
    # An input transform may give each point several outcomes.
    return X[np.flatnonzero(is_kept.reshape(len(X), -1).any(1)).tolist()]


# Building a qLogNEHVI whose sampled Pareto fronts are split into boxes only when it is first read.
#
# All that depends on the model, on torch's generator or on GPyTorch's settings happens in the
# constructor, as in BoTorch. What waits is a function of the sampled outcomes alone.
#
# Until then the object is a shell without attributes. Whatever reads, sets or copies it reaches a
# hook on its class, which completes it. The hooks stay for as long as any shell does, whether the
# switch is on or off.

_CLASS = qLogNoisyExpectedHypervolumeImprovement
# BoTorch's pruning is as fast on a smaller baseline than this.
LEAST_PRUNED = 40
# The one entry of a shell's `__dict__`.
_KEY = "_unbuilt"
# Reentrant, since a shell may be collected at any time.
_lock = threading.RLock()
_num_shells = 0


@dataclass(frozen=True)
class _Unbuilt:
    """The state of a *shell*: a qLogNEHVI whose fronts are not yet split into boxes.

    Attributes:
        stand_in: The finished acquisition function, but with this package's boxes.
        release: Notes that there is one shell fewer.
    """

    stand_in: QuickNoisyHypervolume
    release: Callable[[], object]
    lock: threading.RLock = field(default_factory=threading.RLock)


def construct(
    constructor: Callable[..., None], acqf: AcquisitionFunction, /, *args: Any, **kwargs: Any
) -> None:
    """In place of qLogNEHVI's `__init__`, which is given as `constructor`."""
    by_botorch = partial(constructor, acqf, *args, **kwargs)
    if type(acqf) is not _CLASS or vars(acqf):
        # A subclass's constructor goes on to use what this one makes.
        by_botorch()
        return

    def fast(attempt: Attempt) -> AcquisitionFunction:
        arguments = _checked_arguments(constructor, args, kwargs)
        can_wait = _splits_fronts_one_by_one(arguments)
        if arguments["prune_baseline"] and len(arguments["X_baseline"]) >= LEAST_PRUNED:
            arguments |= {"X_baseline": pruned_baseline(arguments), "prune_baseline": False}
        elif not can_wait:
            raise FallBack("there is little or nothing to prune, and no split of fronts to defer")
        cls = QuickNoisyHypervolume if can_wait else _CLASS
        built = cls.__new__(cls)
        constructor(built, **arguments)
        if not isinstance(built, QuickNoisyHypervolume):
            vars(acqf).update(vars(built))
        elif built.fronts_need_gradients:
            vars(acqf).update(built.attributes_with_botorchs_boxes())
        else:
            _add_shell()
            vars(acqf)[_KEY] = _Unbuilt(built, weakref.finalize(acqf, _drop_shell))
        route = "deferred" if is_deferred(acqf) else "quick pruning"
        attempt.took(route)
        return acqf

    fast_or_botorchs(_CLASS.__name__, fast, by_botorch)


def _checked_arguments(
    constructor: Callable[..., None], args: tuple, kwargs: dict[str, Any]
) -> dict[str, Any]:
    """All the constructor's arguments by name. Raises `FallBack` unless they are the usual kind."""
    bound = inspect.signature(constructor).bind(None, *args, **kwargs)
    bound.apply_defaults()
    arguments = dict(bound.arguments)
    del arguments["self"]
    baseline = arguments["X_baseline"]
    if not (isinstance(baseline, Tensor) and baseline.dim() == 2 and len(baseline)):
        raise FallBack("`X_baseline` is not an `n x d` tensor of one or more points")
    if batch_shape(arguments["model"]):
        raise FallBack("the model is a batch of models")
    return arguments


def _splits_fronts_one_by_one(arguments: dict[str, Any]) -> bool:
    """Whether BoTorch would loop over the samples for exact boxes, and need them for nothing else.

    For two objectives it splits all the fronts at once.
    """
    is_exact = arguments["alpha"] == 0
    return len(arguments["ref_point"]) > 2 and is_exact and bool(arguments["incremental_nehvi"])


def is_deferred(acqf: object) -> bool:
    """Whether an acquisition function is a qLogNEHVI whose fronts are not yet split."""
    return _KEY in vars(acqf)


def built_or_stand_in(acqf: AcquisitionFunction) -> AcquisitionFunction:
    """The acquisition function itself; or for a shell, its stand-in with the same samples."""
    unbuilt = vars(acqf).get(_KEY)
    return acqf if unbuilt is None else unbuilt.stand_in


def _build(acqf: torch.nn.Module) -> None:
    if (unbuilt := vars(acqf).get(_KEY)) is None:
        return
    with unbuilt.lock:
        if not is_deferred(acqf):
            return
        is_part_of_a_call = is_within_a_call()
        with accounted(_CLASS.__name__) as attempt, no_grad_allowing_autograd():
            if not is_part_of_a_call:
                attempt.took("built when read")
            vars(acqf).update(unbuilt.stand_in.attributes_with_botorchs_boxes())
        del vars(acqf)[_KEY]
        unbuilt.release()


def _getattr(acqf: AcquisitionFunction, name: str) -> Any:
    unbuilt = vars(acqf).get(_KEY)
    if unbuilt is not None and name == "model":
        return unbuilt.stand_in.model
    # Ax, for one, asks whether the object has what only other classes do.
    if is_known_attribute(acqf, name):
        _build(acqf)
    if name in vars(acqf):
        return vars(acqf)[name]
    return torch.nn.Module.__getattr__(acqf, name)


def _setattr(acqf: torch.nn.Module, name: str, value: Any) -> None:
    _build(acqf)
    torch.nn.Module.__setattr__(acqf, name, value)


def _getstate(acqf: torch.nn.Module) -> dict[str, Any]:
    _build(acqf)
    return torch.nn.Module.__getstate__(acqf)


_HOOKS = {"__getattr__": _getattr, "__setattr__": _setattr, "__getstate__": _getstate}


def _add_shell() -> None:
    global _num_shells
    with _lock:
        _num_shells += 1
        for name, hook in _HOOKS.items():
            setattr(_CLASS, name, hook)


def _drop_shell() -> None:
    global _num_shells
    with _lock:
        _num_shells -= 1
        if not _num_shells:
            for name in _HOOKS:
                delattr(_CLASS, name)
