"""The methods of a study: a strategy, a function that builds an acquisition function, or a peer."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model

from botorch_ext import _checks as check
from botorch_ext.accel.many import TRIAL_POINTS, ready_for_search
from botorch_ext.loop.definition import Definition
from botorch_ext.models.frozen.fused_gp import FrozenGP, as_frozen
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES
from botorch_ext.strategies import Data, SingleCriterion, Strategy
from botorch_ext.strategies.criteria import CriterionStrategy
from botorch_ext.strategies.own_acqf import AcqfFactory, check_factory, checked_acqf
from botorch_ext.strategies.surrogates import ModelFactory
from botorch_ext.study.problems import Problem

DEFAULT_KERNEL = "matern52"


@dataclass(frozen=True)
class Method:
    """A strategy or a function, with settings that the other methods of its study do not share.

    Args:
        strategy: A strategy; a function of the model and a `strategies.Data` that returns an
            acquisition function; or None for the default of `minimize`.
        q: Its own batch size.
        budget: Its own budget, as when batch sizes are compared at equal wall-clock time.
        kernel: That of the default GP, as in `fit_gp`.
        model_factory: As in `minimize`. Runs with a model of your own go one by one.

    Example:
        >>> from botorch_ext import strategies, study
        >>> one_at_a_time = study.Method(strategies.SingleCriterion("ei"), q=1)
    """

    strategy: Strategy | AcqfFactory | None = None
    _: KW_ONLY
    q: int | None = None
    budget: int | None = None
    kernel: str = DEFAULT_KERNEL
    model_factory: ModelFactory | None = None

    def __post_init__(self) -> None:
        if callable(self.strategy):
            check_factory(self.strategy)
        elif not isinstance(self.strategy, Strategy | None):
            raise TypeError(
                "A method must be a strategy, such as `strategies.SingleCriterion()`, or a "
                "function of a model and data that returns an acquisition function; got "
                f"{self.strategy!r}."
            )
        if self.q is not None:
            check.batch_size(self.q)
        if self.budget is not None:
            check.count("budget", self.budget)
        check.choice("kernel", self.kernel, KERNEL_SCALES)

    def definition_for(self, problem: Problem) -> Definition:
        """The strategy and the meaning of the outcomes. A `ValueError` if the two do not fit."""
        strategy = self.strategy
        if not isinstance(strategy, Strategy | None):
            strategy = SingleCriterion(strategy)
        if isinstance(strategy, CriterionStrategy) and callable(strategy.criterion):
            on_problem_axis = _OnProblemAxis(strategy.criterion)
            strategy = copy.copy(strategy)
            strategy.criterion = on_problem_axis
        definition = Definition(
            maximize=problem.maximize,
            strategy=strategy,
            target=problem.target,
            constraints=problem.constraints,
            noisy=problem.is_noisy,
        )
        definition.problem(problem.num_outcomes)
        return definition


@dataclass(frozen=True)
class _OnProblemAxis:
    """A user's function, given an axis R even in a run that goes alone, and its result checked."""

    factory: AcqfFactory

    def __call__(self, model: Model, data: Data) -> AcquisitionFunction:
        if problem_shape(model):
            acqf = checked_acqf(self.factory(model, data))
            return ready_for_search(acqf, data.X[:, :TRIAL_POINTS].transpose(0, 1))
        if (frozen := as_frozen(model)) is None:
            return self.factory(model, data)
        # A batch of one model serves any number of rows, so the search needs no such axis.
        batch_of_one = FrozenGP(frozen.state.broadcast((1,)))
        data = replace(data, X=data.X[None], Y=data.Y[None], best_f=data.best_f[None])
        return self.factory(batch_of_one, data)


@dataclass(frozen=True, kw_only=True)
class Task:
    """One run, as an `External` method gets it.

    Attributes:
        f: Takes one point, and returns its outcomes with their noise: a float, or an array if there
            are several. The study records each call, up to the budget.
        problem: The `Problem`, for its space, direction and constraints. Do not call its own `f`.
        design: The points that the other methods start from, as `f` takes them.
        budget: How many evaluations there are in all.
        q: The size of a batch.
        seed: The run's seed.
    """

    f: Callable[[Any], Any]
    problem: Problem
    design: list[Any]
    budget: int
    q: int
    seed: int


@dataclass(frozen=True)
class External:
    """Another library's optimizer, as a method of a study.

    Args:
        run: Takes a `Task`, and spends its budget on `task.f`. Under noise it may return the point
            that it recommends; otherwise that is the best one observed.

    Example:
        >>> from scipy.optimize import minimize
        >>> from botorch_ext import study
        >>> def nelder_mead(task):
        ...     start = min(task.design, key=task.f)
        ...     options = {"maxfev": task.budget - len(task.design)}
        ...     minimize(task.f, start, method="Nelder-Mead", bounds=[(0, 1)] * 2, options=options)
        >>> method = study.External(nelder_mead)
    """

    run: Callable[[Task], Any]


def read_method(method: Any) -> Method | External:
    """Any of the ways to give a method to `compare`."""
    return method if isinstance(method, Method | External) else Method(method)
