"""The user's priors as a function of the coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import priors
from torch import Tensor
from torch.distributions import Beta, Uniform

from botorch_ext.accel.fitting.coordinates import Coordinates, Hyperparameter, as_array
from botorch_ext.numerics.ascent.newton import Evaluation, Objective


class Coefficients(NamedTuple):
    """The coefficients of log v, (log v)², v and v² in a log density, up to a constant."""

    log: np.ndarray | float = 0.0
    log_squared: np.ndarray | float = 0.0
    linear: np.ndarray | float = 0.0
    squared: np.ndarray | float = 0.0


def _log_normal(prior: Any) -> Coefficients:
    precision = as_array(prior.base_dist.scale) ** -2
    location = as_array(prior.base_dist.loc)
    return Coefficients(log=location * precision - 1, log_squared=-0.5 * precision)


def _normal(prior: Any) -> Coefficients:
    precision = as_array(prior.scale) ** -2
    return Coefficients(linear=as_array(prior.loc) * precision, squared=-0.5 * precision)


def _half_normal(prior: Any) -> Coefficients:
    return Coefficients(squared=-0.5 * as_array(prior.scale) ** -2)


def _gamma(prior: Any) -> Coefficients:
    return Coefficients(log=as_array(prior.concentration) - 1, linear=-as_array(prior.rate))


_CLOSED_FORMS: dict[type, Callable[[Any], Coefficients]] = {
    priors.LogNormalPrior: _log_normal,
    priors.NormalPrior: _normal,
    priors.HalfNormalPrior: _half_normal,
    priors.GammaPrior: _gamma,
}


class LogPrior:
    """The sum of the model's log priors.

    Args:
        model: It must stand at `at`.
        at: A point at which no two parameters have the same value.

    Attributes:
        derived: The priors on something other than a parameter's own value, each as a function
            that reads the model and gives `M x 1` values. With any, a member has one point
            at a time.
        parameters: Those that have a prior on their own value.
    """

    def __init__(self, model: Any, coordinates: Coordinates, at: np.ndarray) -> None:
        self.coordinates = coordinates
        self.derived: list[Callable[[], Tensor]] = []
        self.parameters: set[Hyperparameter] = set()
        self._coefficients = np.zeros((len(Coefficients._fields), *at.shape))
        self._constant = np.zeros((len(at), 1))
        self._by_autograd: list[tuple[Hyperparameter, Any]] = []
        for _, module, prior, closure, _ in model.named_priors():
            self._add(module, prior, closure)
        self._constant -= self._closed_form(at, np.arange(len(at)))[0]

    def _add(self, module: Any, prior: Any, closure: Callable[[Any], Tensor]) -> None:
        value = closure(module).detach()
        parameter = self._owner(module, value)
        if parameter is None or any(own.requires_grad for own in prior.parameters()):
            self._add_derived(lambda: self._by_member(prior.log_prob(closure(module))))
            return
        self.parameters.add(parameter)
        is_direct = not isinstance(prior, priors.Prior) or prior.transform(value) is value
        if is_direct and isinstance(prior, Uniform | Beta):
            self.coordinates.restrict(
                parameter, prior.support.lower_bound, prior.support.upper_bound
            )
        read = _CLOSED_FORMS.get(type(prior))
        if read is None or not is_direct or not (parameter.is_log or read is _normal):
            self._by_autograd.append((parameter, prior))
            return
        coefficients = read(prior)
        if not parameter.is_log:
            # The value itself is the coordinate, which is otherwise its logarithm.
            coefficients = Coefficients(log=coefficients.linear, log_squared=coefficients.squared)
        for rows, coefficient in zip(self._coefficients, coefficients, strict=True):
            rows[:, parameter.columns] += np.full(value.shape, coefficient).reshape(len(rows), -1)
        self._constant += as_array(self._by_member(prior.log_prob(value)))

    def _add_derived(self, density: Callable[[], Tensor]) -> None:
        with torch.enable_grad():
            value = density()
        if value.requires_grad:
            self.derived.append(density)
        else:
            self._constant += as_array(value)

    def _owner(self, module: Any, value: Tensor) -> Hyperparameter | None:
        """The module's trainable parameter that has this value."""
        for raw in module.parameters(recurse=False):
            parameter = self.coordinates.find(raw)
            if parameter is not None and torch.equal(parameter.value(), value):
                return parameter
        return None

    def _by_member(self, densities: Tensor) -> Tensor:
        """Sum log densities as GPyTorch does, to `M x 1`."""
        batch_shape = self.coordinates.batch_shape
        sums = densities.reshape(*densities.shape[: len(batch_shape)], -1).sum(-1)
        return sums.expand(batch_shape).reshape(-1, 1)

    def added_to(self, likelihood: Objective, x: np.ndarray, members: np.ndarray) -> Evaluation:
        """The log posterior: the likelihood plus the priors."""
        found = likelihood(x, members)
        value, gradient, curvature = self._closed_form(x, members)
        value += found.value + self._constant[members]
        gradient += found.gradient
        np.einsum("bii->bi", found.curvature)[:] += curvature
        for parameter, prior in self._by_autograd:
            density, slope = self._differentiate(parameter, prior, x[:, parameter.columns], members)
            value += density
            gradient[:, parameter.columns] += slope
        if self.derived:
            density, slope = self._of_derived(x, members)
            value += density
            gradient += slope
        # A search must not move to where it cannot go on.
        is_defined = np.isfinite(value + gradient).all(-1, keepdims=True)
        return found._replace(value=np.where(is_defined, value, -np.inf), gradient=gradient)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _of_derived(self, x: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.coordinates.assign(x, members)
        total = torch.stack([density() for density in self.derived]).sum(0)
        gradient = self.coordinates.pull_back([(total, torch.ones_like(total))])
        return as_array(total)[members], gradient[members]

    def curvature_at(self, x: np.ndarray) -> np.ndarray:
        """The curvature of the closed-form priors, along each of `M x D` coordinates."""
        return self._closed_form(x, np.arange(len(x)))[2]

    def _closed_form(self, x: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, ...]:
        """The value, the gradient, and the diagonal of the curvature."""
        log, log_squared, linear, squared = self._coefficients[:, members]
        v = self.coordinates.slopes(x)
        first = linear * v
        second = squared * v * v
        half_slope = log_squared * x
        terms = (log + half_slope) * x + first + second
        gradient = log + first + 2 * (half_slope + second)
        curvature = -(2 * log_squared + first + 4 * second)
        return terms.sum(-1, keepdims=True), gradient, np.maximum(curvature, 0.0)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _differentiate(
        self, parameter: Hyperparameter, prior: Any, x: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One prior's log density and slope by autograd. It may differ from GP to GP."""
        own = parameter.raw.new_tensor(x).requires_grad_()
        values = (own.exp() if parameter.is_log else own).unsqueeze(1)
        count = self.coordinates.batch_shape.numel()
        # Some priors take the last axis for their own.
        shape = parameter.raw.shape or (1,)
        densities = prior.log_prob(values.expand(-1, count, -1).reshape(-1, *shape))
        densities = densities.reshape(len(x), count, -1).sum(-1)
        density = densities.gather(1, torch.from_numpy(members[:, None]).to(densities.device))
        if not density.requires_grad:
            return as_array(density), np.zeros_like(x)
        return as_array(density), as_array(torch.autograd.grad(density.sum(), own)[0])
