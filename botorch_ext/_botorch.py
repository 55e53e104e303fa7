"""What this package must know of BoTorch's objects beyond their declared interface.

Only this module and `accel.internals` read BoTorch's private attributes or probe for optional ones.
tests/test_botorch_internals.py fails when BoTorch changes any of them.
"""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import MultiTaskGP
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import Model, ModelList
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor

# Where BoTorch's wrappers keep the acquisition function that they wrap.
_INNER_NAMES = ("acq_func", "raw_acqf", "base_value_function")
# A subclass of a GP that leaves these alone predicts as the GP does.
_PREDICTING_METHODS = ("forward", "posterior", "transform_inputs", "__call__")
_TRANSFORMS_TAKE_POINTS = "X" in inspect.signature(PosteriorTransform.forward).parameters


# Acquisition functions


def is_log(acqf: Callable[..., Tensor]) -> bool:
    """Whether an acquisition function's values are logarithms. A plain function's are not."""
    return getattr(acqf, "_log", False)


def own_pending_points(acqf: Callable[..., Tensor]) -> Tensor | None:
    """`X_pending`, which BoTorch's analytic acquisition functions lack."""
    return getattr(acqf, "X_pending", None)


def layers_of(acqf: AcquisitionFunction) -> list[AcquisitionFunction]:
    """An acquisition function and those that it wraps, if it is one of BoTorch's wrappers."""
    for name in _INNER_NAMES:
        if hasattr(acqf, name):
            return [acqf, *layers_of(getattr(acqf, name))]
    return [acqf]


def innermost(acqf: AcquisitionFunction) -> AcquisitionFunction:
    """The acquisition function without any of BoTorch's wrappers."""
    return layers_of(acqf)[-1]


def model_of(acqf: AcquisitionFunction) -> Model:
    """The model of an acquisition function, or of the one that it wraps."""
    return acqf.model if hasattr(acqf, "model") else innermost(acqf).model


def models_in(module: torch.nn.Module) -> list[Model]:
    """The outermost models among an acquisition function's parts, each once."""
    found: list[Model] = []
    for part in module.children():
        found += [part] if isinstance(part, Model) else models_in(part)
    return list(dict.fromkeys(found))


def with_fixed_columns(wrapper: FixedFeatureAcquisitionFunction, X: Tensor) -> Tensor:
    """The points that the wrapper passes on for X."""
    return wrapper._construct_X_full(X)


def free_columns(wrapper: FixedFeatureAcquisitionFunction) -> list[int]:
    """The wrapped acquisition function's columns that the wrapper does not fix."""
    count = wrapper.d - wrapper.get_buffer("values").shape[-1]
    return [column for column, source in enumerate(wrapper._selector) if source < count]


def selected_outputs(objective: object) -> Tensor | None:
    """The outputs that a multi-output objective picks, if it names them."""
    return getattr(objective, "outcomes", None)


def keeps_forward(module: torch.nn.Module, base: type[torch.nn.Module]) -> bool:
    """Whether neither a subclass nor the instance has replaced the `forward` of `base`."""
    return type(module).forward is base.forward and "forward" not in vars(module)


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether calling the module does more than its `forward`."""
    # In older versions, BoTorch's own hook moves constrained EI's buffers to the points' device.
    before = [getattr(hook, "__name__", "") for hook in module._forward_pre_hooks.values()]
    return bool(module._forward_hooks) or any(
        name != "convert_to_target_pre_hook" for name in before
    )


def version_of(tensor: Tensor) -> int | None:
    """A number that changes whenever the tensor is written to; None if torch keeps none."""
    return None if tensor.is_inference() else tensor._version


# Models


def batch_shape(model: Model) -> torch.Size:
    """The model's batch shape, which BoTorch lets a model leave undefined."""
    try:
        return model.batch_shape or torch.Size()
    except (AttributeError, NotImplementedError):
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


def training_outcomes(model: Model) -> Tensor | None:
    """The n outcomes of the first output at `training_inputs`, in the user's units, if shown."""
    if isinstance(model, ModelList):
        return training_outcomes(cast(Model, model.models[0]))
    targets = getattr(model, "train_targets", None)
    inputs = training_inputs(model)
    if targets is None or inputs is None:
        return None
    if isinstance(model, BatchedMultiOutputGPyTorchModel) and model.num_outputs > 1:
        Y = targets.mT
    elif targets.shape[-1] == len(inputs):
        Y = targets.unsqueeze(-1)
    else:
        Y = targets
    if (transform := outcome_transform_of(model)) is not None:
        takes_points = "X" in inspect.signature(transform.untransform).parameters
        Y, _ = transform.untransform(Y, X=inputs) if takes_points else transform.untransform(Y)
    return Y.detach().reshape(-1, *Y.shape[-2:])[0, :, 0]


class TaskLayout(NamedTuple):
    """The input column that names a point's task, and the tasks that are a model's outputs."""

    column: int
    outputs: list[int]


def task_layout(model: Model) -> TaskLayout | None:
    """The task column and output tasks of a multi-task GP; None for any other model."""
    if not isinstance(model, MultiTaskGP):
        return None
    return TaskLayout(model._task_feature, list(model._output_tasks))


def predicts_as(model: Model, base: type[Model]) -> bool:
    """Whether `model` is a `base`, or a subclass that predicts in the same way."""
    return isinstance(model, base) and all(
        getattr(type(model), name) is getattr(base, name) for name in _PREDICTING_METHODS
    )


def input_transform_of(model: Model) -> InputTransform | None:
    """The model's input transform, or None. A model without one lacks the attribute."""
    return getattr(model, "input_transform", None)


def without_input_transform(model: Model) -> Model:
    """A model in eval mode as one of transformed points. It shares the model's parts."""
    bare = copy.copy(model)
    bare._modules = {
        name: part for name, part in model._modules.items() if name != "input_transform"
    }
    bare._has_transformed_inputs = False
    return bare


def outcome_transform_of(model: Model) -> OutcomeTransform | None:
    """The model's outcome transform, or None. A model without one lacks the attribute."""
    return getattr(model, "outcome_transform", None)


def transformed_columns(transform: InputTransform) -> Tensor | None:
    """The columns that an affine input transform acts on; None for all."""
    return getattr(transform, "indices", None)


def standardizes_every_output(transform: Standardize) -> bool:
    """Whether a `Standardize` acts on all outputs, and was not given `outputs`."""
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
        """The original model's input transform. `posterior` takes untransformed points."""

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The training inputs, transformed."""
        return (self.input_transform.transform(self.original_inputs()),)

    @property
    def _original_train_inputs(self) -> Tensor:  # type: ignore[override]
        return self.original_inputs()

    def _set_transformed_inputs(self) -> None:
        """Do nothing: the training inputs of this model are always transformed."""

    def _revert_to_original_inputs(self) -> None:
        """Do nothing: this model never goes back to untransformed training inputs."""


# Posteriors


def points_for_transform(X: Tensor) -> dict[str, Tensor]:
    """The keyword that gives a `PosteriorTransform` the points, in the versions that have one."""
    return {"X": X} if _TRANSFORMS_TAKE_POINTS else {}


def transformed(posterior: Posterior, transform: PosteriorTransform | None, X: Tensor) -> Posterior:
    """The posterior at X after any transform, which is called as BoTorch's own models call it."""
    return posterior if transform is None else transform(posterior, **points_for_transform(X))


def mean_of(posterior: Posterior) -> Tensor:
    """The mean of a posterior. BoTorch's base class does not declare one."""
    return cast(Any, posterior).mean


def variance_of(posterior: Posterior) -> Tensor:
    """The variance of a posterior. BoTorch's base class does not declare one."""
    return cast(Any, posterior).variance


def is_by_output(distribution: MultivariateNormal) -> bool:
    """Whether the covariance lists all points of one output before those of the next."""
    return isinstance(distribution, MultitaskMultivariateNormal) and not distribution._interleaved
