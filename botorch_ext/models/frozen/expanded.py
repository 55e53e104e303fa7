"""A frozen GP behind an input transform that makes several points of one, as for risk measures."""

import copy
from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext._botorch import (
    EvalOnlyModel,
    input_transform_of,
    predicts_as,
    training_inputs,
    without_input_transform,
)
from botorch_ext.models.frozen.contract import refuse
from botorch_ext.models.frozen.tiers import freeze_on_loan


class ExpandedGP(EvalOnlyModel, GPyTorchModel):  # type: ignore[misc]
    """A frozen GP of expanded points. It has only a posterior, so `freeze` refuses it.

    Attributes:
        inner: The frozen model of the transformed points.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        if not predicts_as(model, SingleTaskGP):
            refuse("one-to-many input transform of this", model)
        inputs = training_inputs(model.eval())
        assert inputs is not None
        self.register_buffer("inputs", inputs)
        self.expansion: Any = copy.deepcopy(input_transform_of(model)).requires_grad_(False)  # type: ignore[union-attr]
        self.inner = freeze_on_loan(without_input_transform(model))
        self._num_outputs = model.num_outputs
        self.training = False

    @property
    def batch_shape(self) -> torch.Size:
        return self.inner.batch_shape

    def posterior(self, X: Tensor, *args: Any, **options: Any) -> Posterior:  # type: ignore[override]
        """The posterior at all the points that `batch x q x d` stand for."""
        return self.inner.posterior(self.expansion(X), *args, **options)

    def original_inputs(self) -> Tensor:
        return self.get_buffer("inputs")

    @property
    def input_transform(self) -> InputTransform:
        return self.expansion

    def train(self, mode: bool = True) -> Self:
        """Do nothing, since the transform must stay in eval mode."""
        return self


def freeze_with_expansion(model: Model) -> Model:
    """`freeze_on_loan`, which also takes a `SingleTaskGP` with a one-to-many input transform."""
    transform = input_transform_of(model)
    is_expanded = transform is not None and transform.is_one_to_many
    return ExpandedGP(model) if is_expanded else freeze_on_loan(model)
