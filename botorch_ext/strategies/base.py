"""What every strategy is."""

import warnings
from collections.abc import Sequence
from typing import ClassVar

import torch
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.fitting.refit import RefittedGP
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.strategies.step import ModelFactory, Step


def warn_of_flat_data(step: Step) -> None:
    """Say that the proposal is not model-based."""
    what = "There is only one observation" if len(step.Y) == 1 else "All outcomes are equal"
    message = f"{what}, so there is nothing to model yet. Proposing space-filling points."
    warnings.warn(message, InputDataWarning, stacklevel=3)


class Strategy:
    """A method that turns data and a model into the next q points. It keeps no state."""

    uses_model: ClassVar[bool] = True
    most_objectives: ClassVar[int] = 1
    repeats_points: ClassVar[bool] = False
    expects_no_noise: ClassVar[bool] = False
    # How many of the outcomes, counted from the last, are constraints: feasible up to 0.
    constraints: int = 0
    # In an asynchronous run: what fills a free slot while the model is busy, and how many points
    # one fit then gives.
    standby: "Strategy | None" = None
    points_per_fit: int = 1
    # What it fits when the user gives no model, if not the GP of `fit_gp`.
    surrogate: ModelFactory | None = None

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
            bounds: `2 x d`, or a `Box` with discrete columns.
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
        box, q = Box.of(bounds), check.batch_size(q)
        check.data(X, Y, box.d)
        signs, goal = self.orientation(Y.shape[1], maximize, target)
        step = Step(
            (self.surrogate or RefittedGP(box.categories, noise_free=self.expects_no_noise))
            if model is None
            else model,
            box.tensor(X.detach()),
            box.tensor(Y.detach()) * box.tensor(signs),
            box.tensor(signs),
            box,
            box.points(X_pending),
            generator(seed),
            None if goal is None else goal.to(box.bounds.device),
            check.count("iteration", iteration, 0),
            None if iterations is None else check.count("iterations", iterations),
        ).in_ordinary_range(self.constraints)
        if self.uses_model and step.is_flat:
            warn_of_flat_data(step)
        return self.run(step, q)

    def outcomes(self, objectives: int) -> int:
        """How many numbers an evaluation returns when there are so many objectives."""
        return objectives + self.constraints

    def orientation(
        self, m: int, maximize: bool | Sequence[bool], target: Sequence[float] | Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The signs of m outcomes and the turned target, if this strategy can take them."""
        objectives = m - self.constraints
        if not 1 <= objectives <= self.most_objectives:
            several = self.most_objectives > 1
            takes = f"1 to {self.most_objectives} objectives" if several else "one objective"
            raise ValueError(
                f"{type(self).__name__} takes {takes} and {self.constraints} constraints; got {m} "
                f"outcomes. `Targeted` takes up to {check.MAX_OBJECTIVES} objectives."
            )
        signs = check.signs(maximize, objectives)
        goal = None if target is None else check.point("target", target, objectives).cpu() * signs
        return torch.cat([signs, signs.new_ones(self.constraints)]), goal

    def run(self, step: Step, q: int) -> Tensor:
        """`propose`, for a request that has been checked and turned."""
        if self.uses_model and step.is_flat and not self.repeats_points:
            return step.box.farthest(step.taken, q, step.rng)
        with no_grad_allowing_autograd():
            X = self._propose(step, q).detach()
        return X if self.repeats_points else step.box.distinct(X, step.taken, step.rng)

    def _propose(self, step: Step, q: int) -> Tensor:
        raise NotImplementedError

    def estimates(self, X: Tensor, Y: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a result chooses from: indices into X, their outcomes, and the outcomes' signs."""
        return torch.arange(len(X), device="cpu"), Y, signs
