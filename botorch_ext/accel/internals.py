"""What imitating BoTorch's calls needs of its objects, beyond their declared interface.

tests/accel/test_internals.py fails when BoTorch changes any of it.
"""

import copy
from collections.abc import Callable
from typing import Any, cast

import torch
from botorch.acquisition import AcquisitionFunction, utils
from botorch.models.model import Model
from botorch.optim import optimize
from botorch.utils.multi_objective.hypervolume import NoisyExpectedHypervolumeMixin
from torch import Tensor

from botorch_ext._botorch import has_hooks, model_of

# What a subclass may define without changing the values of a criterion.
_HARMLESS_NAMES = {
    "__abstractmethods__",
    "__annotations__",
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__init__",
    "__module__",
    "__new__",
    "__static_attributes__",
    "__weakref__",
    "_abc_impl",
}
_OF_EVERY_MODULE = frozenset(vars(torch.nn.Module()))


def outcome_constraints(criterion: AcquisitionFunction) -> list[Callable[[Tensor], Tensor]] | None:
    """Those of a Monte Carlo criterion, which keeps them under one of two names."""
    return getattr(criterion, "_constraints", None) or getattr(criterion, "constraints", None)


def attributes_of(module: torch.nn.Module) -> dict[str, Any]:
    """All that an instance holds, besides what every module does."""
    own = {name: value for name, value in vars(module).items() if name not in _OF_EVERY_MODULE}
    return own | module._parameters | module._buffers | module._modules


def cached_bars(criterion: AcquisitionFunction) -> Tensor | None:
    """What each draw of noisy q-EI has to beat, if it keeps its draws at the baseline."""
    return getattr(criterion, "_baseline_best_f", None)


def later_values(criterion: Any, batch: Tensor) -> Tensor:
    """Incremental qLogNEI at each point but the first, given those before. It changes it."""
    pending = criterion.X_baseline[len(criterion._X_baseline) :]
    # The baseline has been pruned already.
    criterion.prune_baseline = False
    values = []
    for i in range(1, len(batch)):
        criterion.set_X_pending(torch.cat([pending, batch[:i]]))
        values.append(criterion(batch[None, i : i + 1]))
    return torch.cat(values)


def caches_every_pending_point(criterion: Any) -> bool:
    """Whether noisy q-EHVI moves each pending point into its baseline at once."""
    return bool(criterion.cache_pending) and int(criterion._max_iep) == 0


def copy_onto(criterion: AcquisitionFunction, model: Model) -> AcquisitionFunction:
    """A copy of the criterion with this model in place of its own."""
    shared: dict[int, object] = {id(model_of(criterion)): model}
    for part in criterion.modules():
        # BoTorch replaces this large part, and never changes it.
        if isinstance(part, NoisyExpectedHypervolumeMixin):
            shared[id(part.partitioning)] = part.partitioning
        # This is no buffer, so `to` has left it behind.
        if (factor := vars(part).get("_baseline_L")) is not None:
            shared[id(factor)] = factor.to(cast(Tensor, part.X_baseline))
    return copy.deepcopy(criterion, shared)


def behaves_as(module: torch.nn.Module, base: type[torch.nn.Module]) -> bool:
    """Whether `module` is a `base` of which nothing but the constructor has been replaced."""
    if not isinstance(module, base):
        return False
    added_classes = [cls for cls in type(module).__mro__ if cls not in base.__mro__]
    added_names = {name for cls in added_classes for name in vars(cls)} - _HARMLESS_NAMES
    own_functions = {name for name, value in vars(module).items() if callable(value)}
    return not any(hasattr(base, name) for name in added_names | own_functions)


def remaining_choices(
    choices: Tensor, X_avoid: Tensor | None, inequalities: list[tuple[Tensor, Tensor, float]] | None
) -> Tensor:
    """The rows that BoTorch's discrete optimizer chooses from."""
    if X_avoid is not None:
        choices = optimize._filter_invalid(X=choices, X_avoid=X_avoid)
    if inequalities is not None:
        choices = optimize._filter_infeasible(X=choices, inequality_constraints=inequalities)
    return choices


def default_sample_shape(criterion: Any) -> torch.Size:
    """That of a Monte Carlo criterion's class."""
    return criterion._default_sample_shape


def draws_for_pruning(
    model: Model, X: Tensor, sampler: Any, **arguments: Any
) -> tuple[Tensor, Tensor]:
    """The `S x n x m` objectives by which BoTorch prunes a front, and which are feasible."""
    _, draws, is_infeasible = utils._prune_inferior_shared_processing(
        model, X, is_moo=True, sampler=sampler, **arguments
    )
    return draws, ~is_infeasible


def has_own_fit(mll: Any) -> bool:
    """Whether BoTorch would call a method of the user's to fit the model, or for its loss."""
    has_own_loss = any(hasattr(part, "compute_custom_loss") for part in (mll, mll.model))
    return has_own_loss or hasattr(mll.model, "custom_fit")


def has_any_hooks(module: torch.nn.Module) -> bool:
    """Whether something watches or changes the module's values or gradients."""
    on_parameters = (own is not None and own._backward_hooks for own in module._parameters.values())
    on_gradients = module._backward_hooks or module._backward_pre_hooks or any(on_parameters)
    return has_hooks(module) or bool(on_gradients)
