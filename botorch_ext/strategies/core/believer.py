"""Batches built one point at a time, with the model conditioned on a fantasy at each."""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.models.gaussian.fantasies import fantasize
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.optim.search.greedy_loop import greedy_batch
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
    chosen: list[Tensor] = []

    def next_criterion(newest: Tensor | None) -> AcquisitionFunction:
        nonlocal model, Y
        X = step.pending if newest is None else newest
        if len(X):
            fantasies = posterior_mean(model, X) if lie is None else lie.expand(len(X), Y.shape[1])
            model = fantasize(model, X, fantasies)
            Y = torch.cat([Y, fantasies])
        return build(model, Y)

    def maximise(criterion: AcquisitionFunction) -> Tensor:
        chosen.append(step.after(*chosen).maximize(criterion, 1, raw_samples))
        return chosen[-1]

    return greedy_batch(next_criterion, maximise, q)
