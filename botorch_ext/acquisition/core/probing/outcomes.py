"""Objectives and outcome constraints as independent Gaussians."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from torch import Tensor
from torch.nn.functional import pad

from botorch_ext._botorch import has_hooks
from botorch_ext.acquisition.core.probing.affine import AffineMap, Probes
from botorch_ext.acquisition.core.probing.obstacle import Obstacle
from botorch_ext.acquisition.core.probing.tracing import check_ignores_x
from botorch_ext.numerics.autodiff import Formula
from botorch_ext.numerics.improvement.given_a_draw import weigh_by_feasibility
from botorch_ext.numerics.improvement.projection import of_affine_outputs, weigh_by_intervals


@dataclass(frozen=True)
class Outcomes:
    """k affine functions of the model's m outputs, no two of which use the same output.

    First come the objectives, then constraints that hold up to 0, then those that hold in an
    interval [−width, 0].

    Attributes:
        weights: `k x m`.
        offsets: k.
        num_objectives: How many of the k are objectives.
        widths: Those of the intervals.
        maps: The user's callables that all this was read from.
        is_identity: Whether the k functions are the outputs themselves.
    """

    weights: Tensor
    offsets: Tensor
    num_objectives: int
    widths: Tensor
    maps: tuple[AffineMap, ...] = ()
    is_identity: bool = False

    @classmethod
    def plain(cls, num_objectives: int, num_outputs: int, device: torch.device) -> Self:
        """The outputs as they are. Those beyond the objectives are constraints."""
        identity = torch.eye(num_outputs, dtype=torch.float64, device=device)
        offsets = identity.new_zeros(num_outputs)
        return cls(identity, offsets, num_objectives, identity.new_zeros(0), is_identity=True)

    def to(self, device: torch.device) -> Self:
        """The same on a device."""
        return replace(
            self,
            weights=self.weights.to(device),
            offsets=self.offsets.to(device),
            widths=self.widths.to(device),
        )

    def with_signs(self, signs: Tensor) -> Self:
        """Each objective multiplied by +1 or −1."""
        if (signs > 0).all():
            return self
        factors = pad(signs.to(self.offsets), (0, len(self.offsets) - len(signs)), value=1.0)
        weights = self.weights * factors.unsqueeze(1)
        return replace(self, weights=weights, offsets=self.offsets * factors, is_identity=False)

    def evaluate(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives of `... x m` outputs, and whether they are feasible, `... x 1`."""
        values = Y @ self.weights.T + self.offsets
        constraints = values[..., self.num_objectives :]
        intervals = values[..., len(self.weights) - len(self.widths) :]
        is_feasible = (constraints <= 0).all(-1) & (intervals >= -self.widths).all(-1)
        return values[..., : self.num_objectives], is_feasible.unsqueeze(-1)

    def lift(self, formula: Formula) -> Formula:
        """A formula of the objectives as one of the outputs. With constraints it must be a log."""
        num_one_sided = len(self.weights) - self.num_objectives - len(self.widths)
        formula = weigh_by_intervals(weigh_by_feasibility(formula, num_one_sided), self.widths)
        if self.is_identity:
            return formula
        return of_affine_outputs(formula, self.weights, self.offsets)

    def agrees(self, samples: Tensor, X: Tensor) -> Tensor:
        """For each batch of `S x batch x q x m` samples, whether the callables are these maps."""
        return reduce(torch.logical_and, (affine.agrees(samples, X) for affine in self.maps))

    def check(self, probes: Probes) -> None:
        """Raise an `Obstacle` unless the callables are the same maps on further probes."""
        for affine in self.maps:
            affine.check(probes)


def read_outcomes(
    objective: Callable[..., Tensor],
    constraints: Sequence[Callable[[Tensor], Tensor]] | None,
    transform: PosteriorTransform | None,
    probes: Probes,
) -> Outcomes:
    """Probe the callables of a criterion, or raise an `Obstacle`."""
    is_scalarized = type(transform) is ScalarizedPosteriorTransform and not has_hooks(transform)
    if transform is not None and not is_scalarized:
        raise Obstacle(f"the posterior transform {type(transform).__name__} is not known as affine")

    objectives = AffineMap.probe("the objective", partial(_objective, objective, transform), probes)
    check_ignores_x(objectives.function, probes.samples, probes.X)
    limits = [
        AffineMap.probe("a constraint", partial(_constraint, constraint, transform), probes)
        for constraint in constraints or ()
    ]
    if any(len(limit.weights) != 1 for limit in limits):
        raise Obstacle("a constraint does not give one value for each point")

    # One-sided constraints go first.
    ranges = sorted(_merge_parallel(limits), key=lambda found: found.lower > -math.inf)
    weights = torch.cat([objectives.weights, *(found.direction for found in ranges)])
    is_used = weights != 0
    if (is_used.sum(0) > 1).any():
        raise Obstacle("two objectives or constraints share an output, and so are correlated")
    if not is_used.any(1).all():
        raise Obstacle("an objective or a constraint is constant")
    if any(found.lower >= found.upper for found in ranges):
        raise Obstacle("the constraints leave nothing feasible")

    upper_ends = weights.new_tensor([found.upper for found in ranges])
    widths = [found.upper - found.lower for found in ranges if found.lower > -math.inf]
    offsets = torch.cat([objectives.offsets, -upper_ends])
    identity = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
    return Outcomes(
        weights=weights,
        offsets=offsets,
        num_objectives=len(objectives.weights),
        widths=weights.new_tensor(widths),
        maps=(objectives, *limits),
        is_identity=torch.equal(weights, identity) and not offsets.any(),
    )


def _objective(objective: Callable[..., Tensor], transform: Any, Y: Tensor, X: Tensor) -> Tensor:
    return objective(_transformed(transform, Y), X=X)


def _constraint(constraint: Callable[..., Tensor], transform: Any, Y: Tensor, X: Tensor) -> Tensor:
    return constraint(_transformed(transform, Y))


def _transformed(transform: Any, Y: Tensor) -> Tensor:
    return Y if transform is None else transform.evaluate(Y).unsqueeze(-1)


@dataclass
class _Range:
    """lower ≤ direction @ y ≤ upper, with a `1 x m` direction."""

    direction: Tensor
    lower: float
    upper: float

    def absorb(self, limit: AffineMap) -> bool:
        """Narrow the range by a constraint, if that is along the same direction."""
        factor = float((limit.weights * self.direction).sum() / self.direction.square().sum())
        if not factor or not torch.allclose(limit.weights, factor * self.direction, atol=0):
            return False
        end = -float(limit.offsets) / factor
        if factor > 0:
            self.upper = min(self.upper, end)
        else:
            self.lower = max(self.lower, end)
        return True


def _merge_parallel(limits: list[AffineMap]) -> list[_Range]:
    ranges: list[_Range] = []
    for limit in limits:
        if not any(found.absorb(limit) for found in ranges):
            ranges.append(_Range(limit.weights, -math.inf, -float(limit.offsets)))
    return ranges
