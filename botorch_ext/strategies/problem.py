"""What is optimised: objectives and their directions, outcome constraints, noise and target."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_ext.models.fitting.estimator import Expectations


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The meaning of the m outcomes of an evaluation: first the objectives, then the constraints.

    Minimised objectives are negated, by `signs`, on their way into a strategy. There every
    objective is maximised. `Strategy.define_problem` builds this from the arguments.

    Attributes:
        signs: m numbers: −1 for each minimised objective, and +1 for every other outcome.
        num_constraints: How many outcomes are constraints, which are feasible up to 0.
        target: The objectives to reach, if any, with larger better.
        noise_free: Whether the default model starts from the belief that there is no noise.
        noisy: Whether the user has said that the outcomes are noisy.
        smooth: Whether the default model starts from long lengthscales.
        multimodal: Whether, for one noisy outcome, the default model starts from short ones.
    """

    signs: Tensor
    num_constraints: int = 0
    target: Tensor | None = None
    noise_free: bool = False
    noisy: bool = False
    smooth: bool = False
    multimodal: bool = False

    @property
    def expectations(self) -> Expectations:
        """The beliefs by which the default model's priors are chosen."""
        noisy_basins = self.multimodal and self.noisy and self.num_outcomes == 1
        return Expectations(self.noise_free, self.smooth, noisy_basins)

    @property
    def num_outcomes(self) -> int:
        """The number of outcomes, m."""
        return len(self.signs)

    @property
    def num_objectives(self) -> int:
        """How many outcomes, counted from the first, are objectives."""
        return self.num_outcomes - self.num_constraints

    @property
    def maximize(self) -> list[bool]:
        """The user's direction for each objective."""
        return (self.signs[: self.num_objectives] > 0).tolist()

    def turn(self, Y: Tensor) -> Tensor:
        """Negate the minimised objectives of `... x m` outcomes. Doing it twice undoes it."""
        return Y * self.signs.to(Y)

    def turned(self) -> "Problem":
        """The problem for data and a model whose minimised objectives are already negated."""
        return replace(self, signs=torch.ones_like(self.signs))

    def select(self, outcomes: list[int]) -> "Problem":
        """The problem of some of the outcomes, given in rising order."""
        objectives = [j for j in outcomes if j < self.num_objectives]
        target = None if self.target is None else self.target[objectives]
        return replace(
            self,
            signs=self.signs[outcomes],
            num_constraints=len(outcomes) - len(objectives),
            target=target,
        )

    def to(self, like: Tensor) -> "Problem":
        """The problem on the device of `like`. The target keeps its full precision."""
        target = None if self.target is None else self.target.to(like.device)
        return replace(self, signs=self.signs.to(like), target=target)
