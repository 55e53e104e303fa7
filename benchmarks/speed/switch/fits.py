"""`accel.fit_gpytorch_mll` against BoTorch's, on the same model from the same start."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from statistics import median
from typing import Any, NamedTuple

import botorch.fit
import numpy as np
import torch
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Warp
from botorch.models.utils import gpytorch_modules
from botorch.test_functions import Cosine8, DixonPrice, Rastrigin
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.priors import HalfCauchyPrior, LogNormalPrior
from torch import Tensor

from benchmarks.common import timed
from benchmarks.speed.drop_in.calls import two_scales
from benchmarks.speed.drop_in.data import NOISE, unit_box, with_slack
from benchmarks.speed.tables import DEFAULT_THREADS, Settings, Table, with_threads
from botorch_ext import accel

# A log posterior counts as BoTorch's if it is no more than this below.
ALLOWANCE = 0.1


class CauchyKernel(Kernel):
    """A kernel that a user wrote."""

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        scaled = x1 / self.lengthscale, x2 / self.lengthscale
        return 1 / (1 + self.covar_dist(*scaled, square_dist=True, diag=diag))


def with_gamma_priors(X: Tensor, Y: Tensor) -> Any:
    kernel = gpytorch_modules.get_matern_kernel_with_gamma_prior(X.shape[1])
    likelihood = gpytorch_modules.get_gaussian_likelihood_with_gamma_prior()
    return SingleTaskGP(X, Y, covar_module=kernel, likelihood=likelihood)


def with_kernel(kind: type[Kernel], X: Tensor, Y: Tensor, prior: Any = None) -> Any:
    base = kind(ard_num_dims=X.shape[1], lengthscale_prior=prior and prior())
    return SingleTaskGP(X, Y, covar_module=ScaleKernel(base))


def mixed(X: Tensor, Y: Tensor) -> Any:
    return MixedSingleTaskGP(torch.cat([(3 * X[:, :1]).floor(), X[:, 1:]], 1), Y, [0])


def two_tasks(X: Tensor, Y: Tensor) -> Any:
    task = (torch.arange(len(X)) % 2).to(X).unsqueeze(1)
    return MultiTaskGP(torch.cat([X, task], 1), Y + task * (Y.std() * X[:, :1] - 0.2 * Y), -1)


def fidelities(X: Tensor, Y: Tensor) -> Any:
    level = (1 + torch.arange(len(X)) % 3).to(X).unsqueeze(1) / 3
    biased = Y + (1 - level) * Y.std() * X[:, :1]
    return SingleTaskMultiFidelityGP(torch.cat([X, level], 1), biased, data_fidelities=[-1])


def warped(X: Tensor, Y: Tensor) -> Any:
    priors = {f"concentration{i}_prior": LogNormalPrior(0.0, 0.75**0.5) for i in (0, 1)}
    warp = Warp(X.shape[1], list(range(X.shape[1])), bounds=unit_box(X), **priors)
    return SingleTaskGP(X, Y, input_transform=warp)


class Kind(NamedTuple):
    """A model, and for each n the dimensions and the number of seeds that it is fitted at."""

    build: Callable[[Tensor, Tensor], Any]
    sizes: dict[int, tuple[tuple[int, ...], int]]
    objective: type = ExactMarginalLogLikelihood


# BoTorch's time sets how many fits there can be.
FULL = {20: ((2, 6, 30), 3), 50: ((2, 6, 30), 3), 200: ((2, 6, 30), 2), 1000: ((6, 30), 1)}
SMALL = {20: ((2, 6, 15), 2), 50: ((2, 6, 15), 2), 200: ((6,), 2)}
KINDS = {
    "BoTorch's default": Kind(SingleTaskGP, FULL),
    "Matérn, Gamma priors": Kind(with_gamma_priors, FULL),
    "Matérn, half-Cauchy prior": Kind(
        partial(with_kernel, MaternKernel, prior=partial(HalfCauchyPrior, 1.0)), SMALL
    ),
    "Matérn, no prior on the kernel": Kind(partial(with_kernel, MaternKernel), SMALL),
    "fixed noise": Kind(
        lambda X, Y: SingleTaskGP(X, Y, (NOISE * Y.std()).square().expand_as(Y)), SMALL
    ),
    "two outputs": Kind(lambda X, Y: SingleTaskGP(X, with_slack(X, Y)), SMALL),
    "MAP-SAAS ensemble": Kind(EnsembleMapSaasSingleTaskGP, SMALL),
    "a kernel of your own": Kind(partial(with_kernel, CauchyKernel), SMALL | {1000: ((6,), 1)}),
    "a sum of kernels": Kind(lambda X, Y: SingleTaskGP(X, Y, covar_module=two_scales(X)), SMALL),
    "`Warp`": Kind(warped, SMALL),
    "multi-fidelity": Kind(fidelities, SMALL),
    "multi-task": Kind(two_tasks, SMALL),
    "multi-task, leaving one out": Kind(two_tasks, SMALL, LeaveOneOutPseudoLikelihood),
    "mixed": Kind(mixed, SMALL),
}


def observations(n: int, d: int, seed: int) -> tuple[Tensor, Tensor]:
    """Noisy values of one of three functions. For odd seeds half the points are near the best."""
    torch.manual_seed(1000 * seed + n + d)
    which = (seed + d + n // 10) % 3

    def f(X: Tensor) -> Tensor:
        if which == 2:
            return Cosine8()(2 * X.repeat(1, 4)[:, :8] - 1).unsqueeze(1)
        problem = (DixonPrice, Rastrigin)[which](d)
        return -problem(torch.lerp(*problem.bounds, X)).unsqueeze(1)

    X = torch.rand(n, d, dtype=torch.float64)
    if seed % 2:
        best = X[f(X[: n // 2]).argmax()]
        X[n // 2 :] = (best + 0.12 * torch.randn_like(X[n // 2 :])).clamp(0, 0.999)
    Y = f(X)
    return X, Y + NOISE * Y.std() * torch.randn_like(Y)


def marginal_likelihood(kind: Kind, n: int, d: int, seed: int, **to: Any) -> Any:
    model = kind.build(*(tensor.to(**to) for tensor in observations(n, d, seed)))
    return kind.objective(model.likelihood, model)


@torch.no_grad()
def log_posterior(mll: Any) -> float:
    """By GPyTorch, summed over the data."""
    model = mll.train().model
    each = mll(model(*model.train_inputs), model.train_targets, *model.train_inputs)
    return float(each.sum()) * model.train_targets.shape[-1]


def compare(kind: Kind, n: int, d: int, seed: int, to: dict[str, Any]) -> tuple[float, float]:
    """How many times faster ours is, and by how much its log posterior is higher."""
    runs = []
    for module in (botorch.fit, accel):
        mll = marginal_likelihood(kind, n, d, seed, **to)
        seconds, _ = timed(partial(module.fit_gpytorch_mll, mll), seed)
        runs.append((seconds, log_posterior(mll)))
    (their_seconds, theirs), (our_seconds, ours) = runs
    return their_seconds / our_seconds, ours - theirs


def quality_cells(gains: list[float]) -> list[str]:
    counts = [sum(gain < -ALLOWANCE for gain in gains), sum(gain > ALLOWANCE for gain in gains)]
    spread = ", ".join(f"{gain:+.3f}" for gain in np.quantile(gains, [0, 0.5, 1]).round(3) + 0.0)
    return [str(len(gains)), *map(str, counts), spread]


def fit_rows(settings: Settings) -> Iterator[list[Any]]:
    all_gains: list[float] = []
    for name, kind in KINDS.items():
        if not settings.wants(name):
            continue
        measure = partial(compare, kind, to=settings.to)
        measure(10, 2, 0)
        cells = dict.fromkeys(FULL, "–")
        runs = []
        for n, (dimensions, seeds) in kind.sizes.items():
            found = [measure(n, d, 100 + seed) for d, seed in product(dimensions, range(seeds))]
            default, _ = with_threads(DEFAULT_THREADS, partial(measure, n, 6, 100))
            cells[n] = f"{median(ratio for ratio, _ in found):.1f} ({default:.1f})"
            runs += found
        ratios, gains = map(list, zip(*runs, strict=True))
        all_gains += gains
        yield [name, *cells.values(), f"{min(ratios):.1f}", *quality_cells(gains)]
    if all_gains:
        yield ["all", *[""] * (len(FULL) + 1), *quality_cells(all_gains)]


def fits(settings: Settings) -> Table:
    quality = ["fits", "worse", "better", "least, median and greatest difference"]
    return Table(["model", *(f"n = {n}" for n in FULL), "slowest", *quality], fit_rows(settings))
