"""What imitating BoTorch's calls needs of its objects, beyond their declared interface.

tests/accel/test_internals.py fails when BoTorch changes any of it.
"""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, cast

import torch
from botorch import fit
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction, utils
from botorch.models.model import Model
from botorch.optim import optimize
from botorch.posteriors import Posterior
from botorch.sampling.pathwise import SamplePath
from botorch.utils.multi_objective.hypervolume import NoisyExpectedHypervolumeMixin
from torch import Tensor

from botorch_ext._botorch import has_hooks, models_in
from botorch_ext._versions import MatheronPathModel

# What a subclass may define without changing the values of an acquisition function.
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
_MADE_AT_FIRST_CALL = ("sampler", "samples", "batch_size")
# The method of a Monte Carlo acquisition function that gives each sample's utility at each point.
UTILITIES_METHOD = "_non_reduced_forward"
OF_EVERY_MODULE = frozenset(vars(torch.nn.Module()))


def outcome_constraints(acqf: AcquisitionFunction) -> list[Callable[[Tensor], Tensor]] | None:
    """The constraints of a Monte Carlo acquisition function, under either of their two names."""
    return getattr(acqf, "_constraints", None) or getattr(acqf, "constraints", None)


def attributes_of(module: torch.nn.Module) -> dict[str, Any]:
    """All that an instance holds, besides what every module does."""
    own = {name: value for name, value in vars(module).items() if name not in OF_EVERY_MODULE}
    return own | module._parameters | module._buffers | module._modules


def instance_attributes(value: object) -> dict[str, Any]:
    """All that any object holds, in its `__dict__` or in slots."""
    state = object.__getstate__(value)
    parts = state if isinstance(state, tuple) else (state,)
    return {name: held for part in parts if isinstance(part, dict) for name, held in part.items()}


def best_at_baseline(acqf: AcquisitionFunction) -> Tensor | None:
    """The value that each sample of noisy q-EI has to beat, if it keeps its samples."""
    return getattr(acqf, "_baseline_best_f", None)


def is_incremental(acqf: AcquisitionFunction) -> bool:
    """Whether noisy q-EI leaves out what its pending points gain, as only newer versions can."""
    return getattr(acqf, "incremental", False)


def keeps_output_axis(acqf: AcquisitionFunction) -> bool:
    """Whether an acquisition function compares `best_f` with `batch x 1` means, and not `batch`.

    The analytic ones have done so since they came to allow several outputs.
    """
    parameters = inspect.signature(AnalyticAcquisitionFunction.__init__).parameters
    return isinstance(acqf, AnalyticAcquisitionFunction) and "allow_multi_output" in parameters


def num_boxes(acqf: object) -> int:
    """How many boxes a hypervolume acquisition function sums over in each sample; 1 for others."""
    corners = getattr(acqf, "cell_lower_bounds", None)
    return 1 if corners is None else corners.shape[-2]


def later_values(acqf: Any, batch: Tensor) -> Tensor:
    """Incremental qLogNEI at each point but the first. This changes the acquisition function."""
    pending = acqf.X_baseline[len(acqf._X_baseline) :]
    # The baseline has been pruned already.
    acqf.prune_baseline = False
    values = []
    for i in range(1, len(batch)):
        acqf.set_X_pending(torch.cat([pending, batch[:i]]))
        values.append(acqf(batch[None, i : i + 1]))
    return torch.cat(values)


def caches_every_pending_point(acqf: Any) -> bool:
    """Whether noisy q-EHVI moves each pending point into its baseline at once."""
    return bool(acqf.cache_pending) and int(acqf._max_iep) == 0


def baseline_root(acqf: Any) -> Tensor | None:
    """The Cholesky factor that noisy q-EI drew its baseline with, if it keeps those draws."""
    return acqf._baseline_L if acqf._cache_root else None


def extend_base_samples(acqf: Any, posterior: Posterior, q: int) -> None:
    """Have noisy q-EI's sampler hold the baseline's base samples, and those of q more rows."""
    acqf._set_sampler(q_in=q, posterior=posterior)


def utilities_of(acqf: Any, samples: Tensor, X: Tensor) -> Tensor:
    """What a `SampleReducingMCAcquisitionFunction` makes of each of `S x b x q x m` samples."""
    objective = acqf.objective(samples, X=X)
    samples = utils.repeat_to_match_aug_dim(target_tensor=samples, reference_tensor=objective)
    return acqf._apply_constraints(acqf._sample_forward(objective), samples)


def reductions_of(acqf: Any) -> tuple[Any, Any]:
    """A Monte Carlo acquisition function's two reductions: over points, and over samples."""
    return acqf._q_reduction, acqf._sample_reduction


def has_fat_tails(acqf: Any) -> bool:
    """Whether an acquisition function smooths its improvement and constraints with fat tails."""
    return acqf._fat is True


def model_before_fantasies(acqf: Any) -> Model:
    """The model of a max-value entropy search, before pending points replaced it."""
    return getattr(acqf, "_init_model", acqf.model)


def path_of(paths: MatheronPathModel) -> SamplePath:
    """The sample paths that BoTorch's model of paths wraps."""
    return paths._path


def path_model(model: Model, path: Any, sample_shape: torch.Size) -> MatheronPathModel:
    """The model that pathwise Thompson sampling builds around a sample path."""
    paths = MatheronPathModel.__new__(MatheronPathModel)
    torch.nn.Module.__init__(paths)
    paths.model = model
    paths.sample_shape = sample_shape
    paths.ensemble_as_batch = False
    paths._path = path
    paths._is_ensemble = True
    return paths


def hand_over(copied: torch.nn.Module, acqf: torch.nn.Module) -> None:
    """Give an acquisition function what its copy made at the first call, such as a sampler."""
    for name in _MADE_AT_FIRST_CALL:
        if getattr(acqf, name, None) is None and hasattr(copied, name):
            setattr(acqf, name, getattr(copied, name))


def copy_onto(acqf: AcquisitionFunction, models: Mapping[Model, Model]) -> AcquisitionFunction:
    """A copy of the acquisition function with other models in place of some. It shares the rest."""
    shared: dict[int, object] = {id(own): models.get(own, own) for own in models_in(acqf)}
    for part in acqf.modules():
        if not isinstance(part, AcquisitionFunction):
            continue
        # A result of autograd, such as `best_f` from a posterior mean, cannot be copied.
        for value in attributes_of(part).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                shared[id(value)] = value.detach().clone()
        # BoTorch replaces this large part, and never changes it.
        if isinstance(part, NoisyExpectedHypervolumeMixin):
            shared[id(part.partitioning)] = part.partitioning
        # This is no buffer, so `to` has left it behind.
        if (factor := vars(part).get("_baseline_L")) is not None:
            shared[id(factor)] = factor.detach().to(cast(Tensor, part.X_baseline))
    return copy.deepcopy(acqf, shared)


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


def draws_for_pruning(model: Model, X: Tensor, **arguments: Any) -> tuple[Tensor, Tensor]:
    """The `S x n x m` objectives by which BoTorch prunes a front, and which are feasible."""
    _, draws, is_infeasible = utils._prune_inferior_shared_processing(
        model, X, is_moo=True, **arguments
    )
    return draws, ~is_infeasible


def has_own_fit(mll: Any) -> bool:
    """Whether BoTorch would call a method of the user's to fit the model, or for its loss."""
    has_own_loss = any(hasattr(part, "compute_custom_loss") for part in (mll, mll.model))
    return has_own_loss or hasattr(mll.model, "custom_fit")


def fit_parameters() -> Mapping[str, inspect.Parameter]:
    """The parameters of the function that fits an exact GP for `fit_gpytorch_mll`."""
    return inspect.signature(fit._fit_fallback).parameters


def has_any_hooks(module: torch.nn.Module) -> bool:
    """Whether something watches or changes the module's values or gradients."""
    on_parameters = (own is not None and own._backward_hooks for own in module._parameters.values())
    on_gradients = module._backward_hooks or module._backward_pre_hooks or any(on_parameters)
    return has_hooks(module) or bool(on_gradients)


def with_buffers(acqf: AcquisitionFunction, buffers: dict[str, Tensor]) -> AcquisitionFunction:
    """A shallow copy of an acquisition function, with other tensors for some of its buffers."""
    changed = copy.copy(acqf)
    changed._buffers = acqf._buffers | buffers
    changed._modules = dict(acqf._modules)
    return changed
