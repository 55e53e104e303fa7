"""The problems of a study, and the evaluations of one run on one of them."""

import copy
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.test_functions.base import (
    BaseTestProblem,
    ConstrainedBaseTestProblem,
    MultiObjectiveTestProblem,
)
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.outcomes import read_outcome
from botorch_ext.numerics.regions.box import Box
from botorch_ext.space.conversion import Space

# With a run's seed, this selects a stream of random numbers that the loop does not use.
_NOISE_STREAM = 2


@dataclass(frozen=True)
class Problem:
    """A function to optimise in a study. By default it is minimised, as in `minimize`.

    Args:
        f: Takes one point, a 1-D array or for a named space a dict. It returns a number, or one for
            each objective and then one for each constraint. It should have no noise of its own.
        space: As in `minimize`.
        optimum: The best value, or with several objectives the true front's hypervolume. Without
            it the regret is NaN, and methods are ranked by their best values.
        maximize: A bool, or one for each objective.
        noise_std: The standard deviation of the Gaussian noise that the study adds: one number, or
            one for each outcome. The methods are told that there is noise, but not how much.
        constraints: How many of the outcomes, counted from the last, are feasible up to 0.
        ref_point: With several objectives, the corner from which hypervolume is measured.
        target: As in `minimize`.
        input_constraints: As in `minimize`.
        vectorized: True if `f` takes an `N x d` tensor and returns N rows. It is then called once
            for all runs, on the study's device. The space must have no names.

    Example:
        >>> from botorch_ext import study
        >>> bowl = study.Problem(lambda x: (x**2).sum(), [(-1, 2)] * 3, optimum=0.0)
    """

    f: Callable[[Any], Any]
    space: Any
    optimum: float | None = None
    _: KW_ONLY
    maximize: bool | Sequence[bool] = False
    noise_std: float | Sequence[float] | None = None
    constraints: int = 0
    ref_point: Sequence[float] | Tensor | None = None
    target: Sequence[float] | Tensor | None = None
    input_constraints: Any = ()
    vectorized: bool = False

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"`f` must be a function; got {self.f!r}.")
        check.count("constraints", self.constraints, 0)
        check.signs(self.maximize, self.num_objectives)
        if self.optimum is not None and check.parameter("optimum", self.optimum).numel() != 1:
            raise ValueError(
                "`optimum` must be one number: the best value, or with several objectives the "
                f"hypervolume up to `ref_point`; got {self.optimum!r}."
            )
        if self.noise_std is not None:
            deviations = check.parameter("noise_std", self.noise_std, 0)
            if deviations.shape not in ((), (self.num_outcomes,)):
                raise ValueError(
                    f"`noise_std` must be one number, or one for each of the {self.num_outcomes} "
                    f"outcomes; got {self.noise_std!r}."
                )

    @classmethod
    def of(cls, test_problem: BaseTestProblem, **changes: Any) -> "Problem":
        """One of BoTorch's test problems, with other values for any of the arguments above."""
        return replace(_read_test_problem(test_problem), **changes)

    @property
    def num_objectives(self) -> int:
        """One, unless there is a `ref_point`."""
        return 1 if self.ref_point is None else len(check.point("ref_point", self.ref_point, None))

    @property
    def num_outcomes(self) -> int:
        """The objectives and the constraints together."""
        return self.num_objectives + self.constraints

    @property
    def is_noisy(self) -> bool:
        """Whether the study adds noise."""
        return self.noise_std is not None and bool(np.any(self.noise_std))

    @property
    def signs(self) -> np.ndarray:
        """−1 for each minimised objective, and +1 for every other outcome."""
        of_objectives = check.signs(self.maximize, self.num_objectives).cpu().numpy()
        return np.concatenate([of_objectives, np.ones(self.constraints)])

    def instance(self, seed: int) -> "Problem":
        """The problem of the run with this seed, which is the same for all."""
        return self

    def space_on(self, device: torch.device | str | None) -> Space:
        """The space with its constraints, on a device or by default where its bounds are."""
        space = Space(self.space, device, self.input_constraints)
        if self.vectorized and space.names is not None:
            raise ValueError("A `vectorized` function takes tensors, so its space has no names.")
        return space

    def at_points(self, X: Tensor) -> Tensor:
        """The `N x m` outcomes of a vectorized function at `N x d` points, without noise."""
        Y = check.as_double("f(X)", self.f(X.clone())).to(X.device)
        if Y.shape[:1] != X.shape[:1] or Y.numel() != len(X) * self.num_outcomes:
            raise ValueError(
                f"A vectorized `f` must give {len(X)} x {self.num_outcomes} outcomes for {len(X)} "
                f"points; got shape {tuple(Y.shape)}."
            )
        return Y.reshape(len(X), -1)


@dataclass(frozen=True)
class Instances:
    """A problem that differs from seed to seed, as the instances of a BBOB function do.

    Args:
        make: From a seed to a `Problem`, or to one of BoTorch's test problems. Runs are advanced
            together where their instances differ only in `f`, `optimum` and the size of the noise.

    Example:
        >>> from botorch_ext import study
        >>> def shifted_bowl(seed):
        ...     return study.Problem(lambda x: ((x - seed / 100) ** 2).sum(), [(0, 1)] * 2, 0.0)
        >>> bowls = study.Instances(shifted_bowl)
    """

    make: Callable[[int], Problem | BaseTestProblem]

    def instance(self, seed: int) -> Problem:
        """The problem of the run with this seed."""
        return read_problem(self.make(seed)).instance(seed)


def read_problem(problem: object) -> Problem | Instances:
    """Any of the ways to give a problem to `compare`."""
    if isinstance(problem, BaseTestProblem):
        return Problem.of(problem)
    if not isinstance(problem, Problem | Instances):
        raise TypeError(
            "A problem must be an instance of one of BoTorch's test problems, such as "
            f"`Hartmann(6)`, or a `study.Problem(f, space)`; got {problem!r}."
        )
    return problem


# BoTorch's test problems


@dataclass(frozen=True)
class _TestFunction:
    """The outcomes of one of BoTorch's test problems without noise, on the device of the points."""

    problem: BaseTestProblem

    def __call__(self, X: Tensor) -> Tensor:
        problem = self.problem
        bounds = problem.get_buffer("bounds")
        if bounds.device != X.device:
            problem = copy.deepcopy(problem).to(X.device)
        X = X.to(bounds.dtype)
        Y = problem(X, noise=False).reshape(len(X), -1)
        if not isinstance(problem, ConstrainedBaseTestProblem):
            return Y
        # BoTorch's constraints hold from 0 upward.
        return torch.cat([Y, -problem.evaluate_slack(X, noise=False)], -1)


def _read_test_problem(problem: Any) -> Problem:
    bounds = problem.bounds.double()
    # The codes of our categories begin at 0. Any others are searched as integers.
    # The problems of older versions of BoTorch are all continuous, and minimised unless negated.
    unordered = getattr(problem, "categorical_inds", [])
    categories = [j for j in unordered if bounds[0, j] == 0]
    integers = [*getattr(problem, "discrete_inds", []), *unordered]
    is_multi_objective = isinstance(problem, MultiObjectiveTestProblem)
    num_objectives = problem.num_objectives if is_multi_objective else 1
    num_constraints = getattr(problem, "num_constraints", 0)
    maximize = problem.negate
    if not is_multi_objective:
        maximize = not getattr(problem, "is_minimization_problem", not problem.negate)

    optimum = None
    with suppress(NotImplementedError, AttributeError):
        optimum = problem.max_hv if is_multi_objective else problem.optimal_value
    noise = [
        *np.broadcast_to(problem.noise_std or 0.0, num_objectives),
        *np.broadcast_to(getattr(problem, "constraint_noise_std", None) or 0.0, num_constraints),
    ]
    return Problem(
        _TestFunction(problem),
        Box(bounds, integers, categories) if integers else bounds,
        optimum,
        maximize=maximize,
        noise_std=list(map(float, noise)) if any(noise) else None,
        constraints=num_constraints,
        ref_point=problem.ref_point.tolist() if is_multi_objective else None,
        vectorized=True,
    )


# The evaluations of one run


class Evaluations:
    """The points of one run so far and their outcomes, which are NaN where an evaluation failed.

    Attributes:
        X: `n x d` rows of the space.
        true: Their `n x m` outcomes without the noise.
        noise: That of every evaluation in the budget. It depends on the problem and seed alone.
        first_error: Why the first evaluation that failed did so.
    """

    def __init__(self, problem: Problem, space: Space, seed: int, budget: int) -> None:
        self.problem = problem
        self.space = space
        self.seed = seed
        self.m = problem.num_outcomes
        self.X = np.zeros((0, space.d))
        self.true = np.zeros((0, self.m))
        self.noise = np.zeros((budget, self.m))
        if problem.noise_std is not None:
            rng = np.random.default_rng([seed, _NOISE_STREAM])
            self.noise = rng.standard_normal((budget, self.m)) * np.asarray(problem.noise_std)
        self.first_error = ""

    @property
    def observed(self) -> np.ndarray:
        """The outcomes as the method sees them."""
        return self.true + self.noise[: len(self.true)]

    def record(self, X: np.ndarray, true: np.ndarray) -> None:
        """Add evaluations."""
        self.X = np.concatenate([self.X, X])
        self.true = np.concatenate([self.true, true])
        if not self.first_error and not np.isfinite(true).all():
            self.first_error = f"The result was {true[~np.isfinite(true).all(1)][0].tolist()}."

    def outcomes_at(self, point: Any) -> np.ndarray:
        """The m outcomes at one point, without noise. Nothing but an error is recorded."""
        try:
            return self._evaluate(point)
        except Exception:
            self.first_error = self.first_error or traceback.format_exc().strip()
            return np.full(self.m, np.nan)

    def _evaluate(self, point: Any) -> np.ndarray:
        problem = self.problem
        if problem.vectorized:
            X = check.as_double("point", point).view(1, -1).to(self.space.device)
            return problem.at_points(X)[0].cpu().numpy()
        outcome = read_outcome(problem.f(point))
        if outcome.y is None:
            raise ValueError(outcome.reason)
        if len(outcome.y) != self.m:
            raise ValueError(
                f"`f` returned {len(outcome.y)} numbers, where the `Problem` has {self.m}. Give it "
                "a `ref_point` for several objectives, and the number of its `constraints`."
            )
        return np.array(outcome.y, dtype=np.float64)
