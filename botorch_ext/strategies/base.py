"""The base class of all strategies, and the batch by fantasies that many of them use."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, ClassVar

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.models.gaussian.conditioning import fantasize
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import Seed, draw_seed, generator, seeded_globals
from botorch_ext.optim.search.greedy_batch import greedy_batch
from botorch_ext.strategies.problem import Problem
from botorch_ext.strategies.step import Step
from botorch_ext.strategies.surrogates import ModelFactory


class Strategy:
    """A method that turns data and a model into the next q points. It keeps no state.

    To use one, pass it to `minimize` or `Optimizer`, or call `propose` in a loop of your own. To
    write one, subclass this and implement `choose`.

    Attributes:
        uses_model: False if `choose` never reads `Step.model`.
        most_objectives: How many objectives it takes.
        repeats_points: True if it may propose a point that is evaluated or pending.
        takes_all_results: False if in a long run it is to see only those that the GP is given.
        honours_constraints: True if it takes `constraints=` from `minimize` and `Optimizer`.
        allows_for_noise: False if under noise it is to see predictions in place of outcomes.
        expects_no_noise: Becomes `Problem.noise_free`.
        expects_smoothness: Becomes `Problem.smooth`.
        expects_multimodality: Becomes `Problem.multimodal`.
        constraints: Becomes `Problem.num_constraints`.
        standby: In an asynchronous run, what fills a free slot while the model is busy.
        points_per_fit: With a `standby`, how many points one fit of the model gives.
        surrogate: What is fitted when the user gives no model, if not the GP of `fit_gp`.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.acquisition import LogMGFI
        >>> from botorch_ext.strategies import Strategy
        >>> class Temperatures(Strategy):
        ...     def choose(self, step, q):
        ...         def build(t):
        ...             return LogMGFI(step.believer, step.believed_best, t)
        ...         return step.best_of_each(build, t=step.box.tensor(step.rng.random(q)))
        >>> minimize(lambda x: (x**2).sum(), [(-1, 1)] * 2, 9, q=3, strategy=Temperatures()).Y.shape
        torch.Size([9, 1])
    """

    uses_model: ClassVar[bool] = True
    most_objectives: int = 1
    repeats_points: ClassVar[bool] = False
    takes_all_results: ClassVar[bool] = False
    honours_constraints: bool = False
    allows_for_noise: ClassVar[bool] = False
    expects_no_noise: ClassVar[bool] = False
    expects_smoothness: ClassVar[bool] = False
    expects_multimodality: ClassVar[bool] = False
    constraints: int = 0
    standby: "Strategy | None" = None
    points_per_fit: int = 1
    surrogate: ModelFactory | None = None

    def choose(self, step: Step, q: int) -> Tensor:
        """The `q x d` points for a request. This is the one method that a strategy must have.

        It runs without autograd. The global generators of torch, NumPy and Python follow the run's
        seed meanwhile, except in an asynchronous run. Afterwards the points are moved into the box,
        and a space-filling point replaces any that is already taken.
        """
        return self._propose(step, q)

    def propose(
        self,
        model: Model | ModelFactory | None,
        X: Tensor,
        Y: Tensor,
        bounds: Tensor | Box,
        q: int = 1,
        *,
        maximize: bool | Sequence[bool] = True,
        X_pending: Tensor | None = None,
        target: Sequence[float] | Tensor | None = None,
        iteration: int = 0,
        iterations: int | None = None,
        seed: Seed = None,
    ) -> Tensor:
        """The next `q x d` points: distinct, in the box, and neither evaluated nor pending.

        Args:
            model: A BoTorch model fitted to X and Y, which is frozen if it can be. Or a function
                of (X, Y, bounds) that fits one, or None for the strategy's own.
            X: `n x d` evaluated points.
            Y: `n x m` outcomes.
            bounds: `2 x d`, or a `Box` with discrete columns. Where the two bounds of a column
                are equal, only points with that value count as the ones to beat.
            q: How many points.
            maximize: A bool, or one for each objective.
            X_pending: `k x d` points that are being evaluated.
            target: The outcomes to beat, for `Targeted`.
            iteration: How many batches came before, for schedules.
            iterations: How many there will be in all.
            seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.
        """
        if isinstance(X, Tensor) and X.is_floating_point() and not isinstance(bounds, Box):
            bounds = check.box_bounds(bounds).to(X)
        box = Box.of(bounds)
        q = check.batch_size(q)
        check.data(X, Y, box.d)
        problem = self.define_problem(Y.shape[1], maximize, target).to(box.bounds)
        iteration = check.count("iteration", iteration, 0)
        if iterations is not None:
            iterations = check.count("iterations", iterations)
        if model is None:
            model = self.surrogate or RefittedGP(box.categories, expected=problem.expectations)
        step = Step(
            source=model,
            X=box.tensor(X.detach()),
            Y=problem.turn(box.tensor(Y.detach())),
            problem=problem,
            box=box,
            pending=box.points(X_pending),
            rng=generator(seed),
            iteration=iteration,
            iterations=iterations,
        )
        step = step.in_context().in_ordinary_range()
        if self.uses_model and step.is_flat:
            warn_of_flat_data(step)
        return self.run(step, q)

    def run(self, step: Step, q: int) -> Tensor:
        """`choose`, with the guarantees of `propose`. One strategy calls another through this."""
        if step.box.problems and not self.runs_in_lockstep(step.box, step.problem):
            return step.one_by_one(lambda alone: self.run(alone, q))
        if self.uses_model and not self.repeats_points:
            return step.by_case(step.flat_problems, partial(self._run, q=q))
        return self._run(step, is_flat=False, q=q)

    def runs_in_lockstep(self, box: Box, problem: Problem) -> bool:
        """Whether `choose` takes a step of R such problems at once. `study.compare` asks this.

        A subclass that replaces `choose` says False, unless it replaces this method too.
        """
        return False

    def _run(self, step: Step, is_flat: bool, q: int) -> Tensor:
        if is_flat:
            return step.top_up(step.box.points(), q)
        with no_grad_allowing_autograd():
            if self.uses_model and not (self.repeats_points or self.takes_all_results):
                step = step.thinned()
            if step.problem.noisy and self.uses_model and not self.allows_for_noise:
                step = step.denoised()
            with self._global_generators(step):
                X = self.choose(step, q).detach()
        if self.repeats_points:
            return X
        return step.box.distinct(X, step.taken, step.rng)

    def _global_generators(self, step: Step) -> AbstractContextManager[None]:
        """Seed the global generators for a user's strategy or function, which may call BoTorch."""
        has_users_function = callable(getattr(self, "criterion", None))
        if type(self).__module__.startswith("botorch_ext.") and not has_users_function:
            return nullcontext()
        # A child generator leaves the numbers of `step.rng` as they are.
        (child,) = step.rng.spawn(1)
        return seeded_globals(draw_seed(child), step.X.device)

    def with_constraints(self, count: int) -> "Strategy":
        """This strategy for a problem whose last `count` outcomes are constraints."""
        if count in (0, self.constraints):
            return self
        name = type(self).__name__
        if self.constraints:
            raise ValueError(
                f"`constraints` is {count}, but this {name} has {self.constraints}. Give it once."
            )
        if not self.honours_constraints:
            raise ValueError(
                f"{name} cannot honour `constraints`. Use the default strategy, `Targeted` or "
                "`Front`."
            )
        constrained = copy.copy(self)
        constrained.constraints = count
        return constrained

    def define_problem(
        self, m: int, maximize: bool | Sequence[bool], target: Sequence[float] | Tensor | None
    ) -> Problem:
        """The problem of m outcomes, or a `ValueError` if this strategy cannot take it."""
        signs, signed_target = self.orientation(m, maximize, target)
        return Problem(
            signs=signs,
            num_constraints=self.constraints,
            target=signed_target,
            noise_free=self.expects_no_noise,
            smooth=self.expects_smoothness,
            multimodal=self.expects_multimodality,
        )

    def orientation(
        self, m: int, maximize: bool | Sequence[bool], target: Sequence[float] | Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The `signs` and the `target` of the problem that `define_problem` builds."""
        objectives = m - self.constraints
        if not 1 <= objectives <= self.most_objectives:
            several = self.most_objectives > 1
            takes = f"1 to {self.most_objectives} objectives" if several else "one objective"
            raise ValueError(
                f"{type(self).__name__} takes {takes} and {self.constraints} constraints; got {m} "
                f"outcomes. `Targeted` takes up to {check.MAX_OBJECTIVES} objectives."
            )
        objective_signs = check.signs(maximize, objectives)
        signs = torch.cat([objective_signs, objective_signs.new_ones(self.constraints)])
        if target is None:
            return signs, None
        return signs, check.point("target", target, objectives).cpu() * objective_signs

    def outcomes(self, objectives: int) -> int:
        """How many numbers an evaluation returns when there are so many objectives."""
        return objectives + self.constraints

    def estimates(self, X: Tensor, Y: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a result chooses from: indices into X, their outcomes, and the outcomes' signs.

        Y and the outcomes returned have the user's signs.
        """
        return torch.arange(len(X), device="cpu"), Y, signs

    # The first release called `choose` by the name `_propose`. A subclass may define either, and
    # call either on `super()`.

    def _propose(self, step: Step, q: int) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must implement `choose(step, q)`.")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for defined, alias in (("choose", "_propose"), ("_propose", "choose")):
            if defined in vars(cls) and alias not in vars(cls):
                setattr(cls, alias, vars(cls)[defined])
        if {"choose", "run"} & vars(cls).keys() and "runs_in_lockstep" not in vars(cls):
            cls.runs_in_lockstep = Strategy.runs_in_lockstep  # type: ignore[method-assign]


def always(strategy: Strategy, box: Box, problem: Problem) -> bool:
    """True: the strategy takes R problems at once, of whatever kind."""
    return True


def warn_of_flat_data(step: Step) -> None:
    """Say that the proposal is not model-based."""
    what = "There is only one observation" if len(step.Y) == 1 else "All outcomes are equal"
    message = f"{what}, so there is nothing to model yet. Proposing space-filling points."
    warnings.warn(message, InputDataWarning, stacklevel=3)


# Batches built one point at a time, with the model conditioned on a fantasy at each.

# (model, X, Y) -> the acquisition function of the next point
FromData = Callable[[Model, Tensor, Tensor], AcquisitionFunction]


def batch_by_fantasies(
    step: Step,
    q: int,
    build: FromData,
    *,
    lie: Tensor | None = None,
    incumbents: Tensor | None = None,
) -> Tensor:
    """The kriging believer, or with a `lie` the constant liar.

    Args:
        step: The request. Its pending points get fantasies too.
        q: How many points.
        build: Makes the acquisition function from the model, X and Y, fantasies included.
        lie: The outcome to assume at every point. By default the model's predictions there.
        incumbents: As in `Step.sample`.
    """
    model = step.model
    X, Y = step.allowed
    raw_samples = step.sample(incumbents)
    chosen: list[Tensor] = []

    def next_acqf(newest: Tensor | None) -> AcquisitionFunction:
        nonlocal model, X, Y
        added = step.pending if newest is None else newest
        if len(added):
            if lie is None:
                fantasies = posterior_mean(model, added)
            else:
                fantasies = lie.unsqueeze(-1).expand(*added.shape[:-1], 1)
            model = fantasize(model, added, fantasies)
            X = torch.cat([X, added])
            Y = torch.cat([Y, fantasies])
        return build(model, X, Y)

    def maximise(acqf: AcquisitionFunction) -> Tensor:
        chosen.append(step.after(*chosen).maximize(acqf, 1, raw_samples))
        return chosen[-1]

    return greedy_batch(next_acqf, maximise, q)
