"""What this package has to know of BoTorch's objects beyond their declared interface.

No other module reads BoTorch's private attributes or probes for optional ones.
tests/test_botorch_internals.py fails when BoTorch changes any of them.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.models import MultiTaskGP
from botorch.models.model import Model, ModelList
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.optim import optimize
from botorch.posteriors import Posterior
from botorch.utils.multi_objective.hypervolume import NoisyExpectedHypervolumeMixin
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

# Where BoTorch's wrappers keep the criterion that they wrap.
_INNER_NAMES = ("acq_func", "raw_acqf", "base_value_function")
# What a subclass may define without changing the values of a criterion.
_HARMLESS_NAMES = {
    "__abstractmethods__",
    "__annotations__",
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__init__",
    "__module__",
    "__static_attributes__",
    "__weakref__",
    "_abc_impl",
}
_OF_EVERY_MODULE = frozenset(vars(torch.nn.Module()))
# A subclass of a GP that leaves these alone predicts as the GP does.
_PREDICTING_METHODS = ("forward", "posterior", "transform_inputs", "__call__")


# Criteria


def is_log(criterion: Callable[..., Tensor]) -> bool:
    """Whether a criterion's values are logarithms. A plain function's are not."""
    return getattr(criterion, "_log", False)


def own_pending_points(criterion: Callable[..., Tensor]) -> Tensor | None:
    """`X_pending`, which BoTorch's analytic criteria lack."""
    return getattr(criterion, "X_pending", None)


def innermost(criterion: AcquisitionFunction) -> AcquisitionFunction:
    """The criterion without any of BoTorch's wrappers."""
    for name in _INNER_NAMES:
        if hasattr(criterion, name):
            return innermost(getattr(criterion, name))
    return criterion


def model_of(criterion: AcquisitionFunction) -> Model:
    """The criterion's model. Some of BoTorch's wrappers leave it with the criterion they wrap."""
    return criterion.model if hasattr(criterion, "model") else innermost(criterion).model


def with_fixed_columns(wrapper: FixedFeatureAcquisitionFunction, X: Tensor) -> Tensor:
    """The points that the wrapper passes on for X."""
    return wrapper._construct_X_full(X)


def free_columns(wrapper: FixedFeatureAcquisitionFunction) -> list[int]:
    """The columns of the wrapped criterion that the wrapper takes from its own points."""
    count = wrapper.d - wrapper.get_buffer("values").shape[-1]
    return [column for column, source in enumerate(wrapper._selector) if source < count]


def selected_outputs(objective: object) -> Tensor | None:
    """The outputs that a multi-output objective picks, if it names them."""
    return getattr(objective, "outcomes", None)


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


def keeps_forward(module: torch.nn.Module, base: type[torch.nn.Module]) -> bool:
    """Whether neither a subclass nor the instance has replaced the `forward` of `base`."""
    return type(module).forward is base.forward and "forward" not in vars(module)


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether calling the module does more than its `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def version_of(tensor: Tensor) -> int | None:
    """A number that changes whenever the tensor is written to; None if torch keeps none."""
    return None if tensor.is_inference() else tensor._version


# Models


def batch_shape(model: Model) -> torch.Size:
    """The model's batch shape, which BoTorch lets a model leave undefined."""
    try:
        return model.batch_shape or torch.Size()
    except NotImplementedError:
        return torch.Size()


def has_transformed_inputs(model: Model) -> bool:
    """Whether `train_inputs` have been through the input transform, as they have in eval mode."""
    return getattr(model, "_has_transformed_inputs", False)


def training_inputs(model: Model) -> Tensor | None:
    """The `n x d` training inputs of the model, or of the first of a list, if it shows them."""
    if isinstance(model, ModelList):
        return training_inputs(cast(Model, model.models[0]))
    if has_transformed_inputs(model):
        inputs = model._original_train_inputs
    else:
        inputs = (getattr(model, "train_inputs", None) or [None])[0]
    if inputs is None:
        return None
    first_of_batch = (0,) * (inputs.dim() - 2)
    return inputs.detach()[first_of_batch]


class TaskLayout(NamedTuple):
    """The input column that names a point's task, and the tasks that are a model's outputs."""

    column: int
    outputs: list[int]


def task_layout(model: Model) -> TaskLayout | None:
    """That of a multi-task GP; None for any other model."""
    if not isinstance(model, MultiTaskGP):
        return None
    return TaskLayout(model._task_feature, list(model._output_tasks))


def predicts_as(model: Model, base: type[Model]) -> bool:
    """Whether `model` is a `base`, or a subclass that predicts in the same way."""
    return isinstance(model, base) and all(
        getattr(type(model), name) is getattr(base, name) for name in _PREDICTING_METHODS
    )


def input_transform_of(model: Model) -> InputTransform | None:
    """A model without one lacks the attribute."""
    return getattr(model, "input_transform", None)


def outcome_transform_of(model: Model) -> OutcomeTransform | None:
    """A model without one lacks the attribute."""
    return getattr(model, "outcome_transform", None)


def transformed_columns(transform: InputTransform) -> Tensor | None:
    """The columns that an affine input transform acts on; None for all."""
    return getattr(transform, "indices", None)


def standardizes_every_output(transform: Standardize) -> bool:
    """False if it was given `outputs`."""
    return transform._outputs is None


class EvalOnlyModel(Model):
    """A model with no training mode, which shows its inputs as BoTorch's do in eval mode.

    BoTorch's initialisers and its proximal wrapper read `train_inputs`, which have been through
    `input_transform`, and look for the original ones under a private name.
    """

    _has_transformed_inputs = True

    @abstractmethod
    def original_inputs(self) -> Tensor:
        """The training inputs in the user's units, `batch x n x d`."""

    @property
    @abstractmethod
    def input_transform(self) -> InputTransform:
        """That of the model which this one stands for. `posterior` takes untransformed points."""

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The training inputs, transformed."""
        return (self.input_transform.transform(self.original_inputs()),)

    @property
    def _original_train_inputs(self) -> Tensor:  # type: ignore[override]
        return self.original_inputs()

    def _set_transformed_inputs(self) -> None:
        """They always are."""

    def _revert_to_original_inputs(self) -> None:
        """They never are."""


# Posteriors


def mean_of(posterior: Posterior) -> Tensor:
    """Every posterior that a criterion can use has a mean, but their base class declares none."""
    return cast(Any, posterior).mean


def variance_of(posterior: Posterior) -> Tensor:
    """As `mean_of`."""
    return cast(Any, posterior).variance


def is_by_output(distribution: MultivariateNormal) -> bool:
    """Whether the covariance lists all points of one output before those of the next."""
    return isinstance(distribution, MultitaskMultivariateNormal) and not distribution._interleaved
