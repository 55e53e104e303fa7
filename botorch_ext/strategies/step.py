"""One request for points: everything that a strategy knows when it chooses."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.models.fitting.fit import MODELLED_POINTS, RefittedGP
from botorch_ext.models.fitting.transfer import Source, TransferGP, with_useful_sources
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.gaussian.conditioning import fantasize
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.models.gaussian.views import select_outputs
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.axes import Selection, take_rows
from botorch_ext.numerics.outcomes.scaling import (
    likeliest_offset,
    log_warp,
    ordinary_magnitudes,
    scaled_target,
)
from botorch_ext.numerics.outcomes.thinning import informative_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.multistart import AcqfBuilder
from botorch_ext.strategies.problem import Problem
from botorch_ext.strategies.search import LOCAL_SAMPLES, NUM_INCUMBENTS, SEARCHES, Search
from botorch_ext.strategies.surrogates import Fitted, ModelFactory, maximising_model

# The fields of a step that have a row for each observation.
_BY_ROW = ("X", "Y", "Yvar", "is_allowed", "is_measured")


@dataclass
class Report:
    """What a strategy says besides its points.

    Attributes:
        converged: Set it to end a run of `minimize`. `Optimizer.converged` shows it.
    """

    converged: bool = False


@dataclass(kw_only=True)
class Step:
    """One request for points, as `Strategy.choose` receives it. Every objective is maximised.

    A strategy that runs in lockstep may be given R independent problems at once. Then `box` has
    `problems`, every set of points is `k x R x d`, Y is `n x R x m`, and `best` has R values.

    Attributes:
        source: The user's model, or a factory, which is called only if `model` is read.
        X: `n x d` evaluated points.
        Y: Their `n x m` outcomes, with minimised objectives negated.
        problem: What the outcomes mean.
        box: The space.
        pending: `k x d` points that are being evaluated.
        rng: The source of all randomness, so that a seed repeats the batch.
        iteration: How many batches came before this one, the initial design aside.
        iterations: How many there will be in all, if that is known.
        budget: How many evaluations there will be in all, if that is known.
        units: What each column of Y was divided by, if it was too large or small for a model.
        Yvar: The noise variances of Y, with NaN where unknown, if any were told.
        is_allowed: Which evaluated points could be the result. By default all. Others, such as
            those outside the box, with other values of its fixed columns or with an outcome
            missing, only inform the model.
        is_measured: Which entries of Y were measured. By default all. The others hold a poor
            value of their column, which the model does not see.
        abandoned: Points that will not be run, and must not be proposed again.
        model_bounds: The bounds that the model is fitted within, if not the box's.
        search_kind: The class of `search`.
        report: For the strategy to write to. Steps derived from this one share it.
    """

    source: Model | ModelFactory
    X: Tensor
    Y: Tensor
    problem: Problem
    box: Box
    pending: Tensor
    rng: np.random.Generator
    iteration: int = 0
    iterations: int | None = None
    budget: int | None = None
    units: Tensor | None = None
    Yvar: Tensor | None = None
    is_allowed: Tensor | None = None
    is_measured: Tensor | None = None
    abandoned: Tensor | None = None
    model_bounds: Tensor | None = None
    search_kind: type[Search] = Search
    report: Report = field(default_factory=Report)
    # `replace` does not copy this, so a step with other data fits a model of its own.
    _model: Model | None = field(default=None, init=False, repr=False)

    # What is known

    @property
    def model(self) -> Model:
        """The fitted model of `Y`, frozen if it can be."""
        if self._model is None:
            Y = self.measured_Y
            self._model = maximising_model(
                self.source, self.X, Y, self.problem.signs, self.fitting_bounds, self.rng, self.Yvar
            )
        return self._model

    @property
    def default_gp(self) -> RefittedGP | None:
        """The factory of this package's own GP; None if the model or its factory is the user's.

        Only with that GP may a strategy warp the outcomes, leave out points or fit further models.
        """
        return self.source if isinstance(self.source, RefittedGP) else None

    @property
    def measured_Y(self) -> Tensor:
        """`Y` with NaN for what was not measured."""
        if self.is_measured is None:
            return self.Y
        return self.Y.masked_fill(~self.is_measured, math.nan)

    @property
    def has_sources(self) -> bool:
        """Whether the model also learns from the results of related processes."""
        return isinstance(self.source, TransferGP)

    @property
    def fitting_bounds(self) -> Tensor:
        """The bounds that the model is fitted within."""
        return self.box.bounds if self.model_bounds is None else self.model_bounds

    @property
    def allowed(self) -> tuple[Tensor, Tensor]:
        """The X and Y that there are to beat: those of the allowed points, or failing any, all.

        Under fixed values that no allowed point has, they are the model's predictions at points
        that do have them.
        """
        if self.is_allowed is None:
            return self.X, self.Y
        if self.is_allowed.any():
            return self.X[self.is_allowed], self.Y[self.is_allowed]
        if not self.has_other_contexts or self.is_flat:
            return self.X, self.Y
        X = self._moved_into_context()
        return X, posterior_mean(self.model, X)

    @property
    def num_allowed(self) -> int:
        """How many of the evaluated points are allowed."""
        return len(self.X) if self.is_allowed is None else int(self.is_allowed.sum())

    @property
    def has_other_contexts(self) -> bool:
        """Whether the box fixes a column in which some evaluated points have another value."""
        return not self.box.has_fixed_values(self.X).all()

    def _moved_into_context(self) -> Tensor:
        """The evaluated points with the fixed values, or other points where constraints forbid."""
        X = self.box.settled(self.X)
        X = X[self.box.contains(X)]
        if 2 * len(X) >= len(self.X):
            return X
        # A generator of its own gives the same points whenever they are read.
        return self.box.points(X, self.box.sample(LOCAL_SAMPLES, np.random.default_rng(0)))

    @property
    def believer(self) -> Model:
        """The kriging believer: `model`, conditioned on its predictions at the pending points."""
        return fantasize(self.model, self.pending)

    @property
    def best(self) -> Tensor:
        """The best observed value of a single objective: `best_f` for `model`."""
        _, Y = self.allowed
        return Y.amax((0, -1))

    @property
    def believed_best(self) -> Tensor:
        """`best`, counting the predictions at the pending points: `best_f` for `believer`."""
        if not len(self.pending):
            return self.best
        return torch.maximum(self.best, posterior_mean(self.model, self.pending).amax((0, -1)))

    @property
    def taken(self) -> Tensor:
        """The points that must not be proposed: evaluated, pending or abandoned ones.

        Under noise, an evaluated point of a discrete space may be run again.
        """
        if self._may_repeat:
            return self.box.points(self.pending, self.abandoned)
        return self.box.points(self.X, self.pending, self.abandoned)

    @property
    def _may_repeat(self) -> bool:
        return self.problem.noisy and self.box.size < math.inf

    @property
    def is_flat(self) -> bool:
        """Whether the outcomes give a model nothing to learn from."""
        return bool(self.flat_problems.all())

    @property
    def flat_problems(self) -> Tensor:
        """`is_flat` for each problem."""
        if len(self.Y) < 2:
            return self.Y.new_ones(self.box.problems) > 0
        return (self.Y.amax(0) == self.Y.amin(0)).all(-1)

    def is_past(self, share: float) -> bool:
        """Whether this share of the iterations is over; never, if their number is not known."""
        return self.iterations is not None and self.iteration >= share * self.iterations

    # Derived requests

    def after(self, *points: Tensor) -> "Step":
        """The same request, and the same model, with further points pending."""
        return self._with_same_model(pending=self.box.points(self.pending, *points))

    def avoiding(self, *points: Tensor) -> "Step":
        """The same request and model with nothing pending. Those points and these stay taken."""
        abandoned = self.box.points(self.abandoned, self.pending, *points)
        return self._with_same_model(pending=self.box.points(), abandoned=abandoned)

    def searched_by(self, name: str) -> "Step":
        """The same request and model, with the search of that name. A pool is scored whole."""
        kind = SEARCHES[name] if self.box.listing is None else Search
        return self if kind is self.search_kind else self._with_same_model(search_kind=kind)

    def _with_same_model(self, **changes: Any) -> "Step":
        """A copy that shares the model if that is fitted already, and else fits its own."""
        step = replace(self, **changes)
        step._model = self._model
        return step

    def in_context(self) -> "Step":
        """The same request, in which only points with the box's fixed values are allowed.

        A fixed variable is a context, such as the lot of a material. What was reached in another
        context informs the model, but is not the value to beat.
        """
        has_values = self.box.has_fixed_values(self.X)
        if has_values.all():
            return self
        is_allowed = has_values if self.is_allowed is None else has_values & self.is_allowed
        return replace(self, is_allowed=is_allowed)

    def with_data(self, X: Tensor, Y: Tensor) -> "Step":
        """The same request for other observations, whose noise is not known."""
        return replace(self, X=X, Y=Y, Yvar=None, is_allowed=None, is_measured=None)

    def with_sources(self, sources: Sequence[Source]) -> "Step":
        """The same request, whose default GP also learns from those of the sources that help."""
        gp = self.default_gp
        if gp is None or not sources or self.is_flat:
            return self
        own = Source(self.X, self.measured_Y, self.Yvar)
        with no_grad_allowing_autograd():
            return replace(self, source=with_useful_sources(gp, sources, own, self.fitting_bounds))

    def thinned(self) -> "Step":
        """The same request with no more points than the default GP fits quickly.

        They lie densest around the best ones. The others stay taken.
        """
        if self.default_gp is None or len(self.X) <= MODELLED_POINTS:
            return self
        features = self.box.features(self.X)
        rows = informative_rows(
            features, self.Y, self.problem.num_objectives, self.is_allowed, MODELLED_POINTS
        )
        if len(rows) == len(self.X):
            return self
        abandoned = self.abandoned if self._may_repeat else self.box.points(self.abandoned, self.X)
        return replace(self.with_rows(rows), abandoned=abandoned)

    def with_rows(self, rows: Tensor) -> "Step":
        """The same request for some of its observations."""
        if (gp := self.default_gp) is not None:
            gp.num_results = max(gp.num_results, len(self.X))
        return replace(self, **{name: table[rows] for name, table in self._given(_BY_ROW).items()})

    def _given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: vars(self)[name] for name in names if vars(self)[name] is not None}

    def denoised(self) -> "Step":
        """The same request and model, with the model's predictions in place of the outcomes."""
        Y = posterior_mean(self.model, self.X)
        return replace(self, source=Fitted(self.model), Y=Y, is_measured=None)

    def restricted_to(self, outcomes: list[int]) -> "Step":
        """The same request for some of the outcomes, given in rising order."""
        if len(outcomes) == self.problem.num_outcomes:
            return self
        model = select_outputs(self.model, outcomes, self.Y.new_ones(len(outcomes)))
        return replace(
            self,
            source=Fitted(model),
            Y=self.Y[..., outcomes],
            Yvar=None,
            is_measured=None,
            problem=self.problem.select(outcomes),
        )

    def in_ordinary_range(self) -> "Step":
        """The same request with huge or tiny outcomes rescaled, unless its model is fitted."""
        if isinstance(self.source, Model | Fitted):
            return self
        Y, divisors = ordinary_magnitudes(self.Y, self.problem.num_objectives)
        Yvar = None if self.Yvar is None else self.Yvar / divisors / divisors
        target = self.problem.target
        if target is not None:
            # The target of `Robust` has two entries for one outcome, both in its unit.
            target = scaled_target(target, divisors.expand(max(len(target), len(divisors))))
        problem = replace(self.problem, target=target)
        return replace(self, Y=Y, Yvar=Yvar, units=divisors, problem=problem)

    def warped(self) -> "Step":
        """The same request with log-warped outcomes, if the model is the default GP."""
        gp = self.default_gp
        if gp is None or self.Yvar is not None:
            return self
        problem = replace(self.problem, target=None)
        if isinstance(gp, TransferGP):
            Y, gp = gp.warped(self.X, self.Y, self.fitting_bounds)
            return self if Y is self.Y else replace(self, source=gp, Y=Y, problem=problem)
        gaps = self.Y.amax(0) - self.Y
        offsets = [
            likeliest_offset(gap, partial(gp.whiten, self.X, y, self.fitting_bounds))
            for gap, y in zip(gaps.split(1, -1), self.Y.split(1, -1), strict=True)
        ]
        Y = log_warp(gaps, torch.cat(offsets, -1))
        return replace(self, Y=Y, problem=problem)

    # Problems that part ways

    def with_shared_fit(self) -> "Step":
        """This request, with the models of R problems fitted together before they part ways."""
        if self.box.problems:
            self._model = self.model
        return self

    def select_problems(self, which: Selection) -> "Step":
        """The request of some of its R problems, or of one. Its models must be the default GP's."""
        tables = self._given((*_BY_ROW, "pending", "abandoned"))
        changes = {name: table[:, which] for name, table in tables.items()}
        if self.model_bounds is not None and self.model_bounds.dim() > 2:
            changes["model_bounds"] = self.model_bounds[:, which]
        for name in ("source", "box", "rng"):
            changes[name] = vars(self)[name].select_problems(which)
        step = replace(self, **changes)
        if self._model is not None:
            step._model = cast(FrozenGP, self._model).select_problems(which)
        return step

    def by_case(
        self, cases: Tensor | Sequence[Hashable], choose: Callable[..., Tensor], *sets: Tensor
    ) -> Tensor:
        """Branch: `choose(step, case, *sets)` for each group of problems that have the same case.

        Args:
            cases: A value for each problem, such as a bool.
            choose: Gives equally many points in every case.
            *sets: Further `k x (R) x ...` tensors, of which each group gets its own part.
        """
        each = cases.reshape(-1).tolist() if isinstance(cases, Tensor) else cases
        groups: dict[Hashable, list[int]] = {}
        for r, case in enumerate(each):
            groups.setdefault(case, []).append(r)
        if len(groups) == 1:
            return choose(self, each[0], *sets)
        parts = [
            choose(self.select_problems(group), case, *(X[:, group] for X in sets))
            for case, group in groups.items()
        ]
        original_order = np.argsort(np.concatenate(list(groups.values())))
        return torch.cat(parts, 1)[:, original_order.tolist()]

    def one_by_one(self, choose: Callable[..., Tensor], *sets: Tensor) -> Tensor:
        """`choose(step, *sets)` for each problem alone, where they cannot go on in lockstep."""
        if not self.box.problems:
            return choose(self, *sets)
        each = range(self.box.problems[0])
        return torch.stack(
            [choose(self.select_problems(r), *(X[:, r] for X in sets)) for r in each], 1
        )

    # Short forms of the searches

    @property
    def search(self) -> Search:
        """The searches of the box for points that are not taken."""
        return self.search_kind(self.box, self.taken, self.rng)

    def sample(self, incumbents: Tensor | None = None) -> Tensor:
        """Raw samples: first over the box, then near `incumbents`, by default the best points.

        In a pool they are all the rows that are not taken.
        """
        if incumbents is None:
            X, Y = self.allowed
            incumbents = take_rows(X, Y[..., 0].topk(min(NUM_INCUMBENTS, len(X)), 0).indices)
        return self.search.raw_samples(incumbents)

    def maximize(
        self,
        criterion: AcquisitionFunction,
        q: int = 1,
        raw_samples: Tensor | None = None,
        num_draws: int | None = None,
    ) -> Tensor:
        """An acquisition function's best point that is not taken, or its greedy batch of q."""
        if raw_samples is None:
            raw_samples = self.sample()
        return self.search.maximize(criterion, q, raw_samples, num_draws)

    def best_of_each(self, build: AcqfBuilder, **parameters: Tensor) -> Tensor:
        """One new point for each of k instances of an acquisition function, in one search.

        Args:
            build: Makes the acquisition function from the parameters, given by name as tensors.
            **parameters: k values of each.

        Returns:
            `k x d` points. An instance whose maxima are all taken gives the best point near them.
        """
        return self.search.best_of_each(build, parameters, self.sample())

    def top_up(self, X: Tensor, q: int) -> Tensor:
        """X, followed by new space-filling points until there are q."""
        return self.box.top_up(X, q, self.taken, self.rng)
