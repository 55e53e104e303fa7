"""The GP that this package fits by default: its priors, and the search for their posterior mode."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.frozen import FrozenGP
from botorch_ext.models.state import build_state
from botorch_ext.numerics.ascent.quasi_newton import ascend
from botorch_ext.numerics.chunks import chunk_rows
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, Categories, embed, feature_map
from botorch_ext.numerics.gp.likelihood import marginal_likelihood


@dataclass(frozen=True)
class LogNormal:
    """A log-normal prior, by its mode and the standard deviation of its log, within limits."""

    mode: float
    width: float
    low: float
    high: float


def priors(d: int, dtype: torch.dtype, quiet: bool) -> tuple[LogNormal, LogNormal, LogNormal]:
    """Those of a lengthscale, the outputscale and the noise, on unit inputs and outcomes.

    `quiet` expects no noise and shorter lengthscales, so that it takes strong evidence to explain
    fine structure away.
    """
    # float32 cannot factorise a matrix whose noise is a millionth of its variance.
    exact = dtype == torch.float64
    return (
        # Growing with √d keeps the model's complexity steady, as BoTorch's default does.
        LogNormal((0.17 if quiet else 0.25) * math.sqrt(d), 1.1 if quiet else 0.9, 0.005, 1e3),
        LogNormal(1.0, 2.0, 1e-2, 1e4 if exact else 10.0),
        LogNormal(*((1e-6, 2.0) if quiet else (1e-4, 4.0)), 1e-6 if exact else 1e-4, 10.0),
    )


class Training:
    """Checked training data, scaled to the unit cube and to unit variance.

    Hyperparameters travel as `m x (d + 2)` logs: lengthscales, outputscale, noise.
    """

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        bounds: Tensor,
        Yvar: Tensor | None = None,
        kernel: str = "matern52",
        categories: Categories = (),
        quiet: bool = False,
    ) -> None:
        bounds = check.box_bounds(bounds)
        check.data(X, Y, bounds.shape[1])
        check.observations(len(X))
        check.choice("kernel", kernel, KERNEL_SCALES)
        if not X.is_floating_point():
            raise ValueError(f"`X` must hold floating-point numbers; got {X.dtype}.")
        self.kernel, self.categories, self.dtype = kernel, categories, X.dtype
        self.X, self.Y = X.detach().double(), Y.detach().double()
        (n, self.d), self.m = X.shape, Y.shape[1]
        self.priors = priors(self.d, X.dtype, quiet)

        self.spread = feature_map(self.d, categories, self.X)
        lower, upper = bounds.to(self.X)[0], bounds.to(self.X)[1]
        ordered = self.spread.diagonal() > 0
        self.lower = torch.where(ordered, lower, 0.0)
        self.width = torch.where(ordered & (upper > lower), upper - lower, 1.0)
        # Two random categories lie about three times as far apart as two random numbers in [0, 1].
        self.log_reach = math.log(3) * (1 - self.spread.diagonal())
        self.level = self.Y.mean(0)
        unit = self.Y.std(0) if n > 1 else torch.zeros_like(self.level)
        self.unit = torch.where(self.Y.amax(0) > self.Y.amin(0), unit, 1.0)

        if not (self.unit.to(X.dtype).square().isfinite() & (self.unit > 0)).all():
            raise ValueError(
                f"The variance of `Y` is beyond the range of {X.dtype}; its largest value is "
                f"{self.Y.abs().max():g}. Rescale it, or replace huge penalties by smaller ones."
            )

        self.fixed_noise = None
        if Yvar is not None:
            given = check.parameter("Yvar", Yvar, 0).to(self.X.device)
            if given.shape != Y.shape:
                raise ValueError(
                    f"`Yvar` must have Y's shape {tuple(Y.shape)}; got {tuple(given.shape)}."
                )
            self.fixed_noise = (given / self.unit**2).clamp_min(self.priors[2].low).T.unsqueeze(1)

    def _column(self, field: str) -> Tensor:
        length, *rest = (getattr(prior, field) for prior in self.priors)
        return self.X.new_tensor([length] * self.d + rest)

    @property
    def mode(self) -> Tensor:
        """The log-hyperparameters that the prior favours."""
        return self._column("mode").log() + torch.nn.functional.pad(self.log_reach, (0, 2))

    def fit(self, start: Tensor | None = None, tolerance: float = 1e-4) -> tuple[Tensor, Tensor]:
        """The most probable log-hyperparameters, and the m log posteriors there."""
        mode, low, high = self.mode, self._column("low").log(), self._column("high").log()
        precision, d, n = self._column("width") ** -2, self.d, len(self.X)
        if self.fixed_noise is not None:
            low[-1] = high[-1] = mode[-1]
        unit = (self.X - self.lower) / self.width
        features = embed(unit - unit.mean(0) * self.spread.diagonal(), self.categories)
        features = features * KERNEL_SCALES[self.kernel]
        y = ((self.Y - self.level) / self.unit).T.unsqueeze(-1)

        def likelihood(logs: Tensor, rows: slice) -> tuple[Tensor, ...]:
            values = logs.exp()
            stretch = values[..., :d].reciprocal()
            stretch = stretch @ self.spread if self.categories else stretch
            noise = values[..., -1:] if self.fixed_noise is None else self.fixed_noise[rows]
            return marginal_likelihood(
                self.kernel, features * stretch, y[rows], values[..., d:-1], noise
            )

        def fit_outputs(rows: slice) -> tuple[Tensor, Tensor]:
            def posterior(logs: Tensor) -> tuple[Tensor, Tensor]:
                value, by_length, by_scale, by_noise = likelihood(logs, rows)
                by_length = by_length @ self.spread.T if self.categories else by_length
                pull = (mode - logs) * precision
                value.add_((pull * (logs - mode)).sum(-1, keepdim=True), alpha=0.5)
                return value, torch.cat([by_length, by_scale, by_noise], -1).add_(pull)

            # From little noise, a cold search would explain real noise by short lengthscales.
            cold = torch.cat([mode[:-1], mode.new_full((1,), math.log(1e-2))]).expand(self.m, -1)
            first = (cold if start is None else start.to(mode))[rows].unsqueeze(1)
            step = 0.1 if start is None else 0.02
            logs, value = ascend(posterior, first, low, high, tolerance=tolerance, first_step=step)
            return logs.squeeze(1), value

        # Outputs advance together only while the work on one is mostly overhead.
        size = chunk_rows(4 * n * n, self.X.device)
        logs, values = zip(
            *(fit_outputs(slice(i, i + size)) for i in range(0, self.m, size)), strict=True
        )
        return torch.cat(logs), torch.cat(values)

    def snapshot(self, logs: Tensor) -> FrozenGP:
        """The frozen model, without the milliseconds that building the BoTorch one takes."""
        values, unit = logs.exp().unsqueeze(1), self.unit.view(-1, 1, 1)
        state = build_state(
            self.kernel,
            self.categories,
            X=self.X.expand(self.m, -1, -1),
            Y=self.Y.T.unsqueeze(-1),
            input_offset=self.lower.expand(self.m, 1, -1),
            input_scale=self.width.expand(self.m, 1, -1),
            lengthscale=values[..., : self.d] * self.width,
            outputscale=values[..., self.d : -1],
            noise=values[..., -1:] if self.fixed_noise is None else self.fixed_noise.mT,
            fixed_noise=self.fixed_noise is not None,
            offset=self.level.view(-1, 1, 1),
            unit=unit,
            dtype=self.dtype,
        )
        return FrozenGP(state.with_best_mean(), self.m)
