"""Finding out whether an objective and outcome constraints allow a closed form.

They do if they are affine in the model's outputs, ignore X, and share no output.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import pad
from torch.overrides import TorchFunctionMode

from botorch_ext._botorch import has_hooks
from botorch_ext.models.gaussian.predictions import mixture_moments
from botorch_ext.numerics.autodiff import Formula
from botorch_ext.numerics.improvement.given_a_draw import (
    of_affine_outputs,
    weigh_by_feasibility,
    weigh_by_intervals,
)


class NoClosedForm(Exception):
    """Raised where no closed form applies. `explain` shows its message as a reason."""


# Finding out by probing whether a callable is affine in the outcomes and free of X.

# (samples, X) -> values, as BoTorch calls an objective
OutcomeFunction = Callable[[Tensor, Tensor], Tensor]

# The probes are so many draws at each point.
_DRAWS = 8
# How many standard deviations from its mean the posterior is taken to reach.
_REACH = 6.0
# The error that rounding may leave, in eps of the largest term.
_ROUNDING = 256


class Probes:
    """Outcomes over all that the posterior reaches at `N x d` points, made when first needed.

    The points are put in batches of two, which shows a mixing of their rows.
    """

    def __init__(
        self, model: Model, X: Tensor, transform: PosteriorTransform | None = None
    ) -> None:
        self.model = model
        self.points = X
        self.transform = transform

    @cached_property
    def X(self) -> Tensor:
        """The batches, `N x 2 x d`."""
        return self._in_pairs(self.points)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The predictions there and their standard deviations, `N x 2 x m`."""
        with torch.no_grad():
            mean, sigma = mixture_moments(self.model, self.points.unsqueeze(1), self.transform)
        return self._in_pairs(mean), self._in_pairs(sigma)

    @cached_property
    def samples(self) -> Tensor:
        """`S x N x 2 x m`: near each prediction, over the whole range, and at its corners."""
        mean, sigma = self.moments
        rng = np.random.default_rng(0)
        unit = torch.from_numpy(rng.random((_DRAWS, *mean.shape))).to(mean)
        low = (mean - _REACH * sigma).amin((0, 1))
        high = (mean + _REACH * sigma).amax((0, 1))
        near = mean + sigma * _REACH * (2 * unit - 1)
        anywhere = torch.lerp(low, high, unit)
        corners = torch.lerp(low, high, unit.round())
        return torch.cat([near, anywhere, corners])

    def _in_pairs(self, rows: Tensor) -> Tensor:
        return torch.stack([rows, rows.roll(1, 0)], 1).to(self.points.dtype)


@dataclass(frozen=True)
class AffineMap:
    """A callable that has been found to be `weights @ y + offsets`: `k x m` and k, in float64.

    Attributes:
        size: That of the k values which it was read from, and whose rounding errors it carries.
    """

    name: str
    function: OutcomeFunction
    weights: Tensor
    offsets: Tensor
    size: Tensor

    @classmethod
    def probe(cls, name: str, function: OutcomeFunction, probes: Probes) -> "AffineMap":
        """The map, or `NoClosedForm` that calls it by `name`."""
        flat = probes.samples.flatten(0, -2)
        centre = flat.mean(0)
        steps = torch.diag(flat.amax(0) - centre)
        # One draw at the centre, then one for a step in each output.
        outcomes = torch.cat([centre.unsqueeze(0), centre + steps])
        samples = outcomes[:, None, None].expand(-1, *probes.samples.shape[1:]).clone()
        values = _evaluate(name, function, samples, probes.X)[:, 0, 0]
        lengths = (outcomes[1:].double() - centre.double()).diagonal()
        weights = (values[1:] - values[0]).T / lengths
        offsets = values[0] - weights @ centre.double()
        found = cls(name, function, weights, offsets, values.abs().amax(0))
        found.check(probes)
        return found

    def check(self, probes: Probes) -> None:
        """Raise `NoClosedForm` unless the callable agrees with this map on the probes."""
        if not self.agrees(probes.samples, probes.X).all():
            raise NoClosedForm(f"{self.name} is not affine in the outcomes, or depends on X")

    @torch.no_grad()
    def agrees(self, samples: Tensor, X: Tensor) -> Tensor:
        """For each batch of `S x batch x q x m` samples, whether the callable is this map there."""
        actual = _evaluate(self.name, self.function, samples.clone(), X)
        Y = samples.double()
        weights = self.weights.to(Y)
        offsets = self.offsets.to(Y)
        largest_term = Y.abs().flatten(0, -2).amax(0) @ weights.abs().T + offsets.abs()
        tolerance = (
            _ROUNDING
            * torch.finfo(samples.dtype).eps
            * torch.maximum(largest_term, self.size.to(Y))
        )
        error = (actual - (Y @ weights.T + offsets)).abs()
        return (error / tolerance.clamp_min(torch.finfo(Y.dtype).tiny)).amax((0, -2, -1)) <= 1


def _evaluate(name: str, function: OutcomeFunction, samples: Tensor, X: Tensor) -> Tensor:
    """Call a user's function on samples, for `S x b x q x k` values in float64."""
    try:
        values = function(samples, X.clone()).detach().double()
    except Exception as error:
        raise NoClosedForm(f"{name} failed when it was probed ({error!r})") from error
    if values.shape == samples.shape[:-1]:
        return values.unsqueeze(-1)
    if values.shape[:-1] != samples.shape[:-1]:
        raise NoClosedForm(f"{name} does not give one value for each point")
    return values


# Proving that an objective ignores X, by watching what it does with its arguments.
#
# Values at trial points cannot show this: a cost may apply to one point in a million. But an
# objective that applies no operation to X, and takes no branch by the values of the samples,
# applies none at any other point either.

# What may be asked of a tensor without learning any of its values.
_LAYOUT_PROPERTIES = ("shape", "ndim", "dtype", "device", "is_cuda", "requires_grad")
_LAYOUT_QUERIES = {
    *(vars(Tensor.__base__)[name].__get__ for name in _LAYOUT_PROPERTIES),
    Tensor.__len__,
    Tensor.dim,
    Tensor.is_floating_point,
    Tensor.ndimension,
    Tensor.numel,
    Tensor.size,
}


def check_ignores_x(
    objective: Callable[[Tensor, Tensor], Tensor], samples: Tensor, X: Tensor
) -> None:
    """Raise `NoClosedForm` unless `objective(samples, X)` is sure not to depend on X's values."""
    points = _Points(X.clone())
    watcher = _Watcher(samples.clone())
    try:
        with watcher:
            objective(watcher.samples, points)
    except Exception as error:
        if not points.was_used:
            raise NoClosedForm(f"the objective failed when it was watched ({error!r})") from error
    if points.was_used:
        raise NoClosedForm("the objective depends on X")
    if watcher.has_read_values:
        raise NoClosedForm("the objective takes values out of torch, and so may depend on X")


class _Points(Tensor):
    """A tensor that notes its use in TorchScript, whose operations `_Watcher` does not see."""

    wrapped: Tensor
    was_used = False

    def __new__(cls, X: Tensor) -> "_Points":
        points = Tensor._make_wrapper_subclass(cls, X.shape, dtype=X.dtype, device=X.device)
        points.wrapped = X
        return points

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        _note_use(tensors_in([args, kwargs]))
        keywords = {name: _unwrapped(value) for name, value in (kwargs or {}).items()}
        return function(*_unwrapped(args), **keywords)


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_unwrapped(item) for item in value]
    return value.wrapped if isinstance(value, _Points) else value


def _note_use(operands: Iterable[Tensor]) -> None:
    for operand in operands:
        if isinstance(operand, _Points):
            operand.was_used = True


class _Watcher(TorchFunctionMode):
    """Notes any operation on X, and any that turns the samples into numbers, flags or arrays."""

    def __init__(self, samples: Tensor) -> None:
        super().__init__()
        self.samples = samples
        self.has_read_values = False
        # By identity. Holding the tensors keeps new ones from taking their identities.
        self._derived_from_samples = {id(samples): samples}

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if function in _LAYOUT_QUERIES:
            return function(*args, **(kwargs or {}))
        operands = tensors_in([args, kwargs])
        _note_use(operands)
        result = function(*args, **(kwargs or {}))
        if any(id(operand) in self._derived_from_samples for operand in operands):
            # An assignment returns None, and writes into its first operand.
            outputs = operands[:1] if result is None else tensors_in(result)
            self.has_read_values |= not outputs
            self._derived_from_samples.update((id(output), output) for output in outputs)
        return result


def tensors_in(value: object) -> list[Tensor]:
    """The tensors in nested arguments or results."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


# Objectives and outcome constraints as independent Gaussians.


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
        """A copy with its tensors on a device."""
        return replace(
            self,
            weights=self.weights.to(device),
            offsets=self.offsets.to(device),
            widths=self.widths.to(device),
        )

    def with_signs(self, signs: Tensor) -> Self:
        """The outcomes with each objective multiplied by +1 or −1."""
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
        """Raise `NoClosedForm` unless the callables are the same maps on further probes."""
        for affine in self.maps:
            affine.check(probes)


def read_outcomes(
    objective: Callable[..., Tensor],
    constraints: Sequence[Callable[[Tensor], Tensor]] | None,
    transform: PosteriorTransform | None,
    probes: Probes,
) -> Outcomes:
    """Probe the callables of an acquisition function, or raise `NoClosedForm`."""
    is_scalarized = type(transform) is ScalarizedPosteriorTransform and not has_hooks(transform)
    if transform is not None and not is_scalarized:
        raise NoClosedForm(
            f"the posterior transform {type(transform).__name__} is not known as affine"
        )

    objectives = AffineMap.probe("the objective", partial(_objective, objective, transform), probes)
    check_ignores_x(objectives.function, probes.samples, probes.X)
    limits = [
        AffineMap.probe("a constraint", partial(_constraint, constraint, transform), probes)
        for constraint in constraints or ()
    ]
    if any(len(limit.weights) != 1 for limit in limits):
        raise NoClosedForm("a constraint does not give one value for each point")

    # One-sided constraints go first.
    ranges = sorted(_merge_parallel(limits), key=lambda found: found.lower > -math.inf)
    weights = torch.cat([objectives.weights, *(found.direction for found in ranges)])
    is_used = weights != 0
    if (is_used.sum(0) > 1).any():
        raise NoClosedForm("two objectives or constraints share an output, and so are correlated")
    if not is_used.any(1).all():
        raise NoClosedForm("an objective or a constraint is constant")
    if any(found.lower >= found.upper for found in ranges):
        raise NoClosedForm("the constraints leave nothing feasible")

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
