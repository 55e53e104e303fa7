"""One criterion, and the ways to make a batch of it by pretending to know pending results."""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext import acquisition as A
from botorch_ext.acquisition.formulas import ConfidenceBound
from botorch_ext.models.gaussian.fantasies import fantasize
from botorch_ext.models.gaussian.moments import posterior_mean
from botorch_ext.numerics.sampling import draw_seed
from botorch_ext.optim.search.multistart import multistart
from botorch_ext.optim.search.separation import add_separated
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.schedules import Exponential, Schedule, Stepwise
from botorch_ext.strategies.step import RESTARTS, Step

# Each criterion's default parameter and its largest; None if it has none.
_PARAMETERS: dict[str, tuple[float | Schedule, float] | None] = {
    "ei": None,
    "pi": None,
    "mean": None,
    "ucb": (2.0, torch.inf),
    "wei": (0.5, 1.0),
    "gei": (Stepwise(), check.MAX_ORDER),
    "mgfi": (Exponential(), torch.inf),
}


def log_ei(model: Model, best_f: Tensor) -> AcquisitionFunction:
    """The criterion that most strategies build on."""
    return A.LogGeneralizedExpectedImprovement(model, best_f, 1)


def batch_by_lies(
    step: Step,
    q: int,
    build: Callable[[Model, Tensor], AcquisitionFunction],
    lie: Tensor | None = None,
) -> Tensor:
    """Choose points one at a time, telling the model `lie` at each; by default its prediction."""
    model, best, sample = step.model, step.best, step.sample()
    newest = step.pending
    batch: list[Tensor] = []
    for _ in range(q):
        if len(newest):
            told = posterior_mean(model, newest) if lie is None else lie
            model, best = (
                fantasize(model, newest, told.expand(len(newest), 1)),
                torch.maximum(best, told.max()),
            )
        newest = step.after(*batch).maximize(build(model, best), 1, sample)
        batch.append(newest)
    return torch.cat(batch)


def _best_predictions(step: Step, mean: AcquisitionFunction, q: int) -> Tensor:
    box, size = step.box, len(step.pending) + q
    X, values = multistart(mean, box, step.sample(), RESTARTS, step.rng)
    values = values.masked_fill(~box.is_new(X, step.taken), -torch.inf)
    batch = add_separated(box, step.pending, X, values, size=size, radius=0.05, least_radius=1e-5)[
        len(step.pending) :
    ]
    return box.points(batch, box.farthest(box.points(step.taken, batch), q - len(batch), step.rng))


class SingleCriterion(Strategy):
    """Maximise one criterion, whose parameter may follow a schedule.

    Batches use the greedy q-form for "ei", "pi", "gei" and "mgfi", the kriging believer for "ucb"
    and "wei", and for "mean", which believing leaves unchanged, the best points 0.05 apart.

    Args:
        criterion: "ei", "pi", "mean" (the best prediction), "ucb" (μ + λσ), "wei", "gei", "mgfi".
        parameter: λ, w, g or t: a number, or a schedule. The defaults are 2, 0.5, `Stepwise()` and
            `Exponential()`. MGFI measures improvement in standard deviations of the observations.
    """

    def __init__(self, criterion: str = "ei", parameter: float | Schedule | None = None) -> None:
        check.choice("criterion", criterion, _PARAMETERS)
        known = _PARAMETERS[criterion]
        if known is None and parameter is not None:
            raise ValueError(f"{criterion!r} has no `parameter`; got {parameter!r}.")
        default, self._most = known or (float(criterion == "ei"), 1.0)
        self.criterion, self.parameter = criterion, default if parameter is None else parameter
        for iteration in (0, 10**6):
            self._value(iteration, None)

    def _value(self, iteration: int, iterations: int | None) -> Tensor:
        value, whole = self.parameter, self.criterion == "gei"
        if callable(value):
            value = round(value(iteration, iterations)) if whole else value(iteration, iterations)
        return check.parameter("parameter", value, 0, self._most, whole=whole)

    def _single(self, step: Step, model: Model, best: Tensor) -> AcquisitionFunction:
        value = self._value(step.iteration, step.iterations)
        if self.criterion in ("mean", "ucb"):
            return ConfidenceBound(model, weight=value)
        if self.criterion == "wei":
            form = (
                A.LogWeightedExpectedImprovement if value <= 0.5 else A.WeightedExpectedImprovement
            )
            return form(model, best, value)
        if self.criterion == "mgfi":
            return A.LogMGFI(model, best, value, scale=step.Y.std())
        return A.LogGeneralizedExpectedImprovement(model, best, value)

    def _propose(self, step: Step, q: int) -> Tensor:
        if self.criterion in ("ucb", "wei") or (q == 1 and not len(step.pending)):
            return batch_by_lies(step, q, lambda model, best: self._single(step, model, best))
        value, model = self._value(step.iteration, step.iterations), step.model
        criterion: AcquisitionFunction
        if self.criterion == "mean":
            return _best_predictions(step, self._single(step, model, step.best), q)
        if self.criterion == "mgfi":
            criterion = A.qLogMGFI(model, step.best, value, scale=step.Y.std())
        else:
            criterion = A.qLogGeneralizedExpectedImprovement(model, step.best, int(value))
        criterion.set_X_pending(step.pending if len(step.pending) else None)
        return step.maximize(criterion, q)


class KrigingBeliever(SingleCriterion):
    """Build a batch by believing the prediction at each point. Arguments as `SingleCriterion`."""

    def _propose(self, step: Step, q: int) -> Tensor:
        return batch_by_lies(step, q, lambda model, best: self._single(step, model, best))


class ConstantLiar(Strategy):
    """Build a batch of EI points by telling the model the same value at each.

    Args:
        lie: The "min", "mean" or "max" of the observations, in their own sign. "mix" builds the min
            and the max batch and keeps the one with the higher q-EI. The papers minimise, so their
            "min" is the hopeful lie, which keeps the batch together.
    """

    def __init__(self, lie: str = "mix") -> None:
        check.choice("lie", lie, ("min", "mean", "max", "mix"))
        self.lie = lie

    def _propose(self, step: Step, q: int) -> Tensor:
        if self.lie != "mix":
            lie = getattr(step.Y * step.signs, self.lie)() * step.signs
            return batch_by_lies(step, q, log_ei, lie)
        batches = torch.stack(
            [batch_by_lies(step, q, log_ei, lie) for lie in (step.Y.max(), step.Y.min())]
        )
        sampler = SobolQMCNormalSampler(torch.Size([512]), seed=draw_seed(step.rng))
        judge = A.qLogGeneralizedExpectedImprovement(
            step.model, step.best, 1, sampler=sampler, X_pending=step.pending
        )
        return batches[int(judge(batches).argmax())]
