"""Strategies for a noisy function, which evaluate points more than once (Zaefferer et al.)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.outcomes.magnitudes import ordinary_magnitudes
from botorch_ext.numerics.outcomes.repeats import Repeats, allocate
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.mspot import MSPOT
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.step import Step


class _Repeating(Strategy):
    repeats_points = True

    def __init__(self, repeats: int, strategy: Strategy) -> None:
        if not isinstance(strategy, Strategy) or strategy.repeats_points or strategy.constraints:
            raise ValueError(
                f"`strategy` must have no repeats or constraints of its own; got {strategy!r}."
            )
        self.repeats, self.strategy = check.count("repeats", repeats, 2), strategy
        self.surrogate = strategy.surrogate

    def _outcomes(self, runs: Repeats) -> np.ndarray:
        """What the inner strategy sees of each design, `designs x m`, with larger better."""
        raise NotImplementedError

    def _rerun(self, step: Step, runs: Repeats, planned: np.ndarray, most: int) -> list[int]:
        """Up to `most` designs to run again before a new one is started."""
        return []

    def _propose(self, step: Step, q: int) -> Tensor:
        box, known = step.box, step.taken
        runs = Repeats(known.double().cpu().numpy(), step.Y[:, 0].double().cpu().numpy())
        lacking = (self.repeats - runs.planned).clip(min=0)
        again = np.repeat(np.arange(len(lacking)), lacking)[:q].tolist()
        again += self._rerun(step, runs, runs.planned + lacking, q - len(again))
        designs = known[runs.first.tolist()]
        wanted = int(min(-((len(again) - q) // self.repeats), box.size - len(designs)))
        batch = [designs[i : i + 1] for i in again]
        if wanted:
            new = self._new_designs(step, runs, designs, wanted)
            batch += [new[i // self.repeats][None] for i in range(wanted * self.repeats)]
        # Once a discrete space is used up, all that is left is to run its points more often.
        spare = np.resize(runs.planned.argsort(kind="stable"), q).tolist()
        return box.points(*batch, designs[spare])[:q]

    def _new_designs(self, step: Step, runs: Repeats, designs: Tensor, q: int) -> Tensor:
        box, ready = step.box, np.flatnonzero(runs.count >= 2).tolist()
        if not ready:
            return box.farthest(designs, q, step.rng)
        Y, waiting = (
            box.tensor(self._outcomes(runs)[ready]),
            np.flatnonzero(runs.count < 2).tolist(),
        )
        signs = torch.cat([step.signs, -torch.ones_like(step.signs)])[: Y.shape[1]]
        pending = designs[waiting] if waiting else box.points()
        return self.strategy.run(
            replace(step, X=designs[ready], Y=Y, signs=signs, pending=pending), q
        )


class Robust(_Repeating):
    """Run each point several times, and trade its mean off against its standard deviation.

    `f` returns one number. The result's front, and a target, are (mean, standard deviation). A
    model given to `propose` has those two outputs, with one row for each distinct point.

    Args:
        repeats: Runs of each point. All of them count toward the budget.
        strategy: Chooses new points for the two objectives. By default `MSPOT(archive=True)`.
    """

    def __init__(self, repeats: int = 5, strategy: Strategy | None = None) -> None:
        super().__init__(repeats, MSPOT(archive=True) if strategy is None else strategy)
        self.strategy.orientation(2, True, None)

    def outcomes(self, objectives: int) -> int:
        return 1

    def orientation(
        self, m: int, maximize: bool | Sequence[bool], target: Sequence[float] | Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        signs = super().orientation(m, maximize, None)[0]
        return signs, self.strategy.orientation(2, [bool(signs > 0), False], target)[1]

    def _outcomes(self, runs: Repeats) -> np.ndarray:
        return np.column_stack([runs.mean, -runs.deviation])

    def estimates(self, X: Tensor, Y: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        runs = Repeats(X.numpy(), Y[:, 0].numpy())
        # A point that the budget cut short would look steadier than it is.
        full = runs.count >= np.clip(runs.count.max(initial=0), 2, self.repeats)
        values = np.column_stack([runs.mean, runs.deviation])[full]
        return (
            torch.from_numpy(runs.first[full]),
            torch.from_numpy(values),
            torch.cat([signs, -signs.abs()]),
        )


class OCBA(_Repeating):
    """Optimise the mean of a noisy function, rerunning the points that may be best.

    Reruns are shared out by optimal computing budget allocation. With a budget, the last tenth of
    the run holds nothing else. The result is the point whose mean is best after allowing for its
    standard error, and `fun` is that mean, so a lucky draw does not win.

    Args:
        repeats: Runs of each new point.
        strategy: Chooses new points from the means. By default EI.
        reruns: Further runs to share out for each new point.
    """

    def __init__(
        self, repeats: int = 2, strategy: Strategy | None = None, *, reruns: int = 2
    ) -> None:
        super().__init__(repeats, SingleCriterion() if strategy is None else strategy)
        self.reruns = check.count("reruns", reruns, 0)

    def _outcomes(self, runs: Repeats) -> np.ndarray:
        return runs.mean[:, None]

    def _rerun(self, step: Step, runs: Repeats, planned: np.ndarray, most: int) -> list[int]:
        due = len(planned) * (self.repeats + self.reruns) - planned.sum()
        ending = step.iterations is not None and step.iteration >= 0.9 * step.iterations
        total, ready = most if ending else min(most, due), np.flatnonzero(runs.count >= 2)
        if total <= 0 or not len(ready):
            return []
        # A few runs would all be lost to rounding, so plan further ahead and serve the neediest.
        shares = allocate(runs.mean[ready], runs.shrunk_variance[ready], planned[ready], total + 20)
        needs = np.concatenate([np.arange(share, 0, -1) for share in shares])
        return np.repeat(ready, shares)[np.argsort(-needs, kind="stable")[:total]].tolist()

    def estimates(self, X: Tensor, Y: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        runs = Repeats(X.numpy(), Y[:, 0].numpy())
        turned = ordinary_magnitudes(Y * signs, 1)[0] if len(Y) else Y
        ranked = Repeats(X.numpy(), turned[:, 0].numpy())
        assured = ranked.mean - 2 * np.sqrt(ranked.shrunk_variance / ranked.count)
        best = np.lexsort((-assured, runs.count < 2))[:1]
        return torch.from_numpy(runs.first[best]), torch.from_numpy(runs.mean[best, None]), signs
