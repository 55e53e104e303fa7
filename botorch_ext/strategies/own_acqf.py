"""A user's function that builds an acquisition function, and how a strategy makes batches of it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction, AnalyticAcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext._versions import MultiOutputAcquisitionFunction
from botorch_ext.optim.search.greedy_batch import also_pending
from botorch_ext.strategies.base import batch_by_fantasies
from botorch_ext.strategies.step import Step


@dataclass(frozen=True, kw_only=True)
class Data:
    """What a function of yours gets beside the model, to build an acquisition function from.

    In `study.compare` it describes R runs at once, and the model has batch shape R. An axis in
    brackets is left out for a single run, so reduce over axes counted from the end.

    Attributes:
        X: The `(R) x n x d` evaluated points.
        Y: Their `(R) x n x m` outcomes. Larger is better in the objectives, which come first, and
            the constraints are feasible up to 0. Under noise these are the model's predictions.
        best_f: The best feasible value, `(R)`, or failing any the worst value. With several
            objectives it is that of each, `(R) x objectives`.
        bounds: `2 x d`.
        iteration: How many batches came before this one, the initial design aside.
        iterations: How many there will be in all, if that is known.
    """

    X: Tensor
    Y: Tensor
    best_f: Tensor
    bounds: Tensor
    iteration: int
    iterations: int | None


# (model, data) -> an acquisition function
AcqfFactory = Callable[[Model, Data], AcquisitionFunction]


def check_factory(factory: AcqfFactory) -> None:
    """Refuse what is callable but cannot be a function of the model and the data."""
    advice = "such as `lambda model, data: LogMGFI(model, data.best_f, t=1.0, scale='std')`"
    if isinstance(factory, type | AcquisitionFunction):
        name = getattr(factory, "__name__", type(factory).__name__)
        raise TypeError(
            f"Got {name}, where an instance of a strategy is needed, or a function that returns an "
            f"acquisition function, {advice}."
        )
    try:
        inspect.signature(factory).bind(None, None)
    except TypeError:
        raise TypeError(f"{factory!r} must take a model and the data, {advice}.") from None


def users_acqf(
    factory: AcqfFactory, step: Step, model: Model, X: Tensor, Y: Tensor
) -> AcquisitionFunction:
    """What the user's function builds from a model and its `n x (R) x ...` data."""
    objectives, constraints = Y.tensor_split([step.problem.num_objectives], -1)
    is_feasible = (constraints <= 0).all(-1, keepdim=True)
    best_f = torch.where(is_feasible, objectives, objectives.amin(0)).amax(0)
    # The user's code may write to its arguments.
    data = Data(
        X=X.movedim(0, -2).clone(memory_format=torch.contiguous_format),
        Y=Y.movedim(0, -2).clone(memory_format=torch.contiguous_format),
        best_f=best_f.squeeze(-1),
        bounds=step.box.bounds.clone(),
        iteration=step.iteration,
        iterations=step.iterations,
    )
    return checked_acqf(factory(model, data))


def checked_acqf(returned: object) -> AcquisitionFunction:
    """Raise unless a user's function has returned an acquisition function."""
    if not isinstance(returned, AcquisitionFunction):
        raise TypeError(
            f"The function must return an `AcquisitionFunction`; got {type(returned).__name__}."
        )
    return returned


def users_batch(factory: AcqfFactory, step: Step, q: int) -> Tensor:
    """q points by the user's acquisition function, in the way that suits its kind."""
    build = partial(users_acqf, factory, step)
    acqf = build(step.model, *step.allowed)
    if isinstance(acqf, MultiOutputAcquisitionFunction):
        return step.search.along_front(acqf, q, step.sample())
    takes_pending = hasattr(acqf, "X_pending") and not isinstance(acqf, AnalyticAcquisitionFunction)
    if not len(step.pending) and (q == 1 or takes_pending):
        return step.maximize(acqf, q)
    if not takes_pending:
        return batch_by_fantasies(step, q, build)
    with also_pending(acqf, step.pending.movedim(0, -2)):
        return step.maximize(acqf, q)
