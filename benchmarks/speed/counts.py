"""Tensor operations and trips to the host in one iteration: what a GPU would launch and wait for.

They are counted on the CPU, and do not depend on the machine.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.optim.closures import NdarrayOptimizationClosure, get_loss_closure_with_grads
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: PLC2701

from benchmarks.speed.tables import Settings, Table
from botorch_ext import acquisition as A
from botorch_ext import optim
from botorch_ext.accel.fitting.likelihoods import AutogradLikelihood, FusedLikelihood
from botorch_ext.accel.fitting.problem import Problem
from botorch_ext.models import freeze
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import LinearRows
from botorch_ext.optim.niching import evolve_niches
from botorch_ext.optim.search.local import maximize_locally
from botorch_ext.optim.search.scoring import score

# Each of these makes the host wait: for a value, for a shape, or for a copy of its own memory.
_WAITS = {
    "_local_scalar_dense",
    "item",
    "is_nonzero",
    "equal",
    "allclose",
    "nonzero",
    "masked_select",
    "_unique2",
    "unique_dim",
    "_linalg_check_errors",
    "linalg_cholesky",
    "lift_fresh",
}


class Count(TorchDispatchMode):
    """Counts operations, views aside, and synchronisations while `of` runs a function."""

    operations = synchronisations = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        masked = (
            name.startswith("index")
            and isinstance(args[1], list)
            and any(index is not None and index.dtype == torch.bool for index in args[1])
        )
        self.operations += not func.is_view
        self.synchronisations += masked or name in _WAITS
        return func(*args, **(kwargs or {}))

    @classmethod
    def of(cls, function: Callable[[], Any]) -> np.ndarray:
        count = cls()

        class Exports(TorchFunctionMode):
            """On the CPU these never reach the dispatcher."""

            def __torch_function__(
                self, func: Any, types: Any, args: Any = (), kwargs: Any = None
            ) -> Any:
                count.synchronisations += func in (Tensor.numpy, Tensor.tolist, Tensor.__array__)
                return func(*args, **(kwargs or {}))

        function()
        with Exports(), count:
            function()
        return np.array([count.operations, count.synchronisations])


def per_iteration(run: Callable[[int], Any], k: int) -> np.ndarray:
    """The difference between 2k iterations and k, which leaves out the set-up."""
    return (Count.of(partial(run, 2 * k)) - Count.of(partial(run, k))) / k


def workloads(size: int = 1) -> dict[str, Callable[[], np.ndarray]]:
    """Each gives (operations, synchronisations). `size` scales restarts, draws and objectives."""
    generator, rng = torch.Generator().manual_seed(0), np.random.default_rng(0)
    rand = partial(torch.rand, dtype=torch.float64, generator=generator)
    X, box = rand(30, 6), Box(torch.tensor([[0.0] * 6, [1.0] * 6]).double())
    Y = (X @ (4 * rand(6, 2 * size))).sin()
    stock = SingleTaskGP(X, Y[:, :1])
    stock.covar_module.lengthscale = 0.5
    one, several, best = freeze(stock), freeze(SingleTaskGP(X, Y)), Y[:, 0].max()
    starts, batches = rand(8 * size, 1, 6), rand(4 * size, 4, 6).requires_grad_()
    log_ei = A.LogGeneralizedExpectedImprovement(one, best, 1)

    def sampler() -> dict[str, Any]:
        return {"sampler": SobolQMCNormalSampler(torch.Size([64 * size]), seed=0)}

    def climbing(acqf: Any, generate: Any = optim.gen_candidates_lbfgs) -> np.ndarray:
        return per_iteration(lambda k: generate(starts, acqf, 0.0, 1.0, options={"maxiter": k}), 2)

    def stock_climbing() -> np.ndarray:
        acqf, calls = LogExpectedImprovement(stock, best), []
        acqf.register_forward_hook(lambda *_: calls.append(0))
        return 2 * Count.of(lambda: gen_candidates_scipy(starts, acqf, 0.0, 1.0)) / len(calls)

    def greedy(acqf: Any) -> np.ndarray:
        draws = Draws(
            acqf.model,
            None,
            torch.from_numpy(rng.normal(size=(acqf.model.num_outputs, 3, 64 * size))),
        )
        draws.add(batches[0, :3].detach())
        return climbing(acqf.conditional_gain(draws, rng))

    def in_polytope() -> np.ndarray:
        shares = box.within(LinearRows(np.ones((1, 6)), np.ones(1), np.ones(1)))
        inside = shares.sample(8 * size, rng)
        return per_iteration(lambda k: maximize_locally(log_ei, shares, inside, max_iter=k), 2)

    def call(acqf: Any) -> np.ndarray:
        return Count.of(lambda: torch.autograd.grad(acqf(batches).sum(), batches))

    def niching(k: int) -> None:
        evolve_niches(partial(score, log_ei), box, starts[:, 0], 4, 0.3, k, rng, np.inf)

    def higa(k: int) -> None:
        optim.optimize_acqf_higa(
            A.PIEI(one, best), box, 4, iterations=k, raw_samples=64 * size, seed=0
        )

    def fitting(kind: type) -> np.ndarray:
        model = SingleTaskGP(X, Y[:, :size])
        problem = Problem(ExactMarginalLogLikelihood(model.likelihood, model).train())
        start = problem.coordinates.start
        likelihood = kind(problem)
        steps = itertools.count()
        members = np.arange(len(start))
        return Count.of(lambda: likelihood(start + 0.01 * next(steps), members))

    def stock_fitting() -> np.ndarray:
        model = SingleTaskGP(X, Y[:, :1])
        mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
        parameters = dict(mll.named_parameters())
        closure = NdarrayOptimizationClosure(
            get_loss_closure_with_grads(mll, parameters), parameters
        )
        return Count.of(partial(closure, closure.state))

    batch_forms = {
        "q-EI": A.qLogGeneralizedExpectedImprovement(one, best, 1, **sampler()),
        "q-GEI, g = 3": A.qLogGeneralizedExpectedImprovement(one, best, 3, **sampler()),
        "q-MGFI": A.qLogMGFI(one, best, 1.0, **sampler()),
        "q-mEI": A.qLogMultipliedExpectedImprovement(several, Y.amin(0), **sampler()),
    }
    constrained = A.qLogMGFI(
        several,
        t=1.0,
        X_baseline=X[:2],
        objective=GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        constraints=[lambda samples: samples[..., 1]],
    )
    front = A.qLogHypervolumeGain(several, Y.amin(0), X[:2])
    two_scales = ScaleKernel(MaternKernel()) + ScaleKernel(RBFKernel())
    cached = freeze(SingleTaskGP(X, Y[:, :1], covar_module=two_scales))
    return {
        "BoTorch: the fit's likelihood": stock_fitting,
        "the fit's likelihood, fused": partial(fitting, FusedLikelihood),
        "the fit's likelihood, by autograd": partial(fitting, AutogradLikelihood),
        "BoTorch: LogEI in gen_candidates_scipy": stock_climbing,
        "log EI in gen_candidates_lbfgs": partial(climbing, log_ei),
        "log mEI in gen_candidates_lbfgs": partial(
            climbing, A.LogMultipliedExpectedImprovement(several, Y.amax(0))
        ),
        **{f"greedy {name}": partial(greedy, form) for name, form in batch_forms.items()},
        "greedy q-MGFI, noisy and constrained": partial(greedy, constrained),
        "greedy hypervolume gain": partial(greedy, front),
        "greedy q-MGFI on a sum of kernels": partial(greedy, A.qLogMGFI(cached, best, 1.0)),
        "log EI under linear constraints": in_polytope,
        "BoTorch: qLogEI, value and gradient": partial(
            call, qLogExpectedImprovement(stock, best, **sampler())
        ),
        **{
            f"{name}, value and gradient": partial(call, form) for name, form in batch_forms.items()
        },
        "niching, 4 peaks": partial(per_iteration, niching, 10),
        "HIGA, 4 points": partial(per_iteration, higa, 30),
    }


def counts(settings: Settings) -> Table:
    rows = ([name, *(f"{value:.4g}" for value in work())] for name, work in workloads().items())
    return Table(["work", "operations", "synchronisations"], rows)
