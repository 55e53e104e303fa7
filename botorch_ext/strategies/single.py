"""One criterion at a time, with batches by its q-form or by fantasies."""

import torch
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition import qLogGeneralizedExpectedImprovement
from botorch_ext.strategies.base import always
from botorch_ext.strategies.criteria import CriterionStrategy
from botorch_ext.strategies.own_acqf import AcqfFactory
from botorch_ext.strategies.schedules import Scale, Schedule
from botorch_ext.strategies.step import Step

# The draws of the q-EI that compares the constant liar's two batches.
_COMPARISON_DRAWS = 512


class SingleCriterion(CriterionStrategy):
    """Maximise one criterion, whose parameter may follow a schedule.

    Batches use the greedy q-form for "ei", "pi", "gei" and "mgfi", the kriging believer for "ucb"
    and "wei", and for "mean", which believing leaves unchanged, the best points 0.05 apart.

    Args:
        criterion: "ei", "pi", "mean" (the best prediction), "ucb" (μ + λσ), "wei", "gei", "mgfi".
            Or a function of the model and a `Data` that returns an acquisition function, for any
            number of objectives and constraints. Its batches are greedy if that takes pending
            points, along the front of a vector such as `PIEI`, and else by the kriging believer.
        parameter: λ, w, g or t: a number, or a schedule. By default λ is 2, w is 0.5, and t follows
            `Exponential()`. By default g is 5 for the first 15% of the run, 2 up to 35%, then 1,
            and 0 in the last batch; `Stepwise()` is the thesis's cooling.
        scale: MGFI's unit of improvement. "std" is the standard deviation of the observations, and
            "range" their range, which is the best reading of the thesis's experiments. A number is
            in the units of the outcome, and 1 is the formula as printed. A function gets the n
            outcomes, with larger better, and returns a number.
        margin: Whether MGFI must beat the best value by the largest EI that any point offers. Once
            improvements are far smaller than `scale`, MGFI is nearly PI, and without a margin it
            creeps. The thesis has none. By default there is one if t follows a schedule and `scale`
            is "std".
        search: How the criterion is maximised: by "gradient" from many starts, or by "evolution",
            as Bischl et al. (2014) do for their baselines.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Linear, SingleCriterion
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = SingleCriterion("mgfi", Linear(2, 0.1))
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box optimization"
    """

    runs_in_lockstep = always

    def __init__(
        self,
        criterion: str | AcqfFactory = "ei",
        parameter: float | Schedule | None = None,
        *,
        scale: Scale = "std",
        margin: bool | None = None,
        search: str = "gradient",
    ) -> None:
        super().__init__(criterion, parameter, scale, margin, search)
        if callable(criterion):
            self.most_objectives = check.MAX_OBJECTIVES
            self.honours_constraints = True

    def choose(self, step: Step, q: int) -> Tensor:
        """The criterion's maximum, or its batch."""
        return self._own_batch(step, q)


class KrigingBeliever(SingleCriterion):
    """Build a batch by conditioning the model on its own prediction at each chosen point.

    Args:
        criterion: As in `SingleCriterion`.
        parameter: As in `SingleCriterion`.
        scale: As in `SingleCriterion`.
        margin: As in `SingleCriterion`.
        search: As in `SingleCriterion`.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import KrigingBeliever
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = KrigingBeliever()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        As described by Bischl et al. (2014), "MOI-MBO: Multiobjective Infill for Parallel
        Model-Based Optimization"
    """

    runs_in_lockstep = always

    def choose(self, step: Step, q: int) -> Tensor:
        """The criterion's maximum, q times over."""
        return self._by_fantasies(step, q)


class ConstantLiar(CriterionStrategy):
    """Build a batch by conditioning the model on the same value at each chosen point.

    Args:
        lie: The "min", "mean" or "max" of the observations, in their own sign. "mix" builds the min
            and the max batch and keeps the one with the higher q-EI. The papers minimise, so their
            "min" is the hopeful lie, which keeps the batch together.
        criterion: A name or a function, as in `SingleCriterion`. The papers use EI.
        parameter: As in `SingleCriterion`.
        search: As in `SingleCriterion`.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import ConstantLiar
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = ConstantLiar("min")
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        As described by Bischl et al. (2014), "MOI-MBO: Multiobjective Infill for Parallel
        Model-Based Optimization"
    """

    runs_in_lockstep = always

    def __init__(
        self,
        lie: str = "mix",
        *,
        criterion: str | AcqfFactory = "ei",
        parameter: float | Schedule | None = None,
        search: str = "gradient",
    ) -> None:
        super().__init__(criterion, parameter, search=search)
        check.choice("lie", lie, ("min", "mean", "max", "mix"))
        self.lie = lie

    def choose(self, step: Step, q: int) -> Tensor:
        """The criterion's maximum, q times over."""
        # Both batches of a mix, and their comparison, then share one fit of the model.
        step = step.searched_by(self.search)
        if self.lie == "mix":
            hopeful = self._by_fantasies(step, q, step.best)
            cautious = self._by_fantasies(step, q, step.Y.amin((0, -1)))
            return _better_by_q_ei(step, hopeful, cautious)
        users_Y = step.problem.turn(step.Y)
        lies = {"min": users_Y.amin(0), "mean": users_Y.mean(0), "max": users_Y.amax(0)}
        # A lie above the value to beat would raise that to what another context reached.
        lie = step.problem.turn(lies[self.lie])[..., 0].clamp_max(step.best)
        return self._by_fantasies(step, q, lie)


def _better_by_q_ei(step: Step, first: Tensor, second: Tensor) -> Tensor:
    """Of two batches, the one with the higher q-EI."""
    # The same draws serve every step, so that no problem's choice depends on another's seed.
    sampler = SobolQMCNormalSampler(torch.Size([_COMPARISON_DRAWS]), seed=0)
    log_qei = qLogGeneralizedExpectedImprovement(
        step.model, step.best, 1, sampler=sampler, X_pending=step.pending.movedim(0, -2)
    )
    of_first, of_second = log_qei(torch.stack([first, second]).movedim(1, -2))
    return torch.where((of_first >= of_second).unsqueeze(-1), first, second)
