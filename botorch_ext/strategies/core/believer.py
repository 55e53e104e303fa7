"""Batches built one point at a time, with the model conditioned on a fantasy at each."""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.models.gaussian.fantasies import fantasize
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.strategies.core.step import Step


def batch_by_fantasies(
    step: Step,
    q: int,
    build: Callable[[Model, Tensor], AcquisitionFunction],
    *,
    lie: Tensor | None = None,
    incumbents: Tensor | None = None,
) -> Tensor:
    """The kriging believer, or with a `lie` the constant liar.

    Args:
        step: The request. Its pending points get fantasies too.
        q: How many points.
        build: Makes the criterion from the model and the `n x m` outcomes, fantasies included.
        lie: The outcomes to assume at every point. By default the model's predictions there.
        incumbents: As in `Step.sample`.
    """
    model = step.model
    _, Y = step.allowed
    raw_samples = step.sample(incumbents)
    newest = step.pending
    batch: list[Tensor] = []
    for _ in range(q):
        if len(newest):
            if lie is None:
                fantasies = posterior_mean(model, newest)
            else:
                fantasies = lie.expand(len(newest), Y.shape[1])
            model = fantasize(model, newest, fantasies)
            Y = torch.cat([Y, fantasies])
        newest = step.after(*batch).maximize(build(model, Y), 1, raw_samples)
        batch.append(newest)
    return torch.cat(batch)
