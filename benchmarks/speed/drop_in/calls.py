"""The calls that the closed form is made for, each on three problems."""

from functools import partial
from typing import Any

import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qUpperConfidenceBound,
)
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective, LinearMCObjective
from botorch.models import MixedSingleTaskGP, ModelListGP, MultiTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Warp
from botorch.test_functions import DTLZ2, DTLZ5, DTLZ7, ZDT1, CarSideImpact, VehicleSafety
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from torch import Tensor

from benchmarks.speed.drop_in.comparison import Row, Step
from benchmarks.speed.drop_in.data import fit, fitted, last_output, unit_box, with_slack
from botorch_ext.acquisition import (
    LogGeneralizedExpectedImprovement,
    LogMGFI,
    LogMultipliedExpectedImprovement,
    WeightedExpectedImprovement,
)
from botorch_ext.test_functions import P1

TWO = (ZDT1(6), DTLZ2(6, 2), P1())
THREE = (VehicleSafety(), DTLZ2(6, 3), DTLZ7(6, 3))
FOUR = (CarSideImpact(), DTLZ5(6, 4), DTLZ7(6, 4))


def log_ei(X: Tensor, Y: Tensor, gp: Any = fitted) -> Step:
    """Analytic, so it has no use for the sampler."""
    model = gp(X, Y)
    return Step(lambda sampler: LogExpectedImprovement(model, Y.max()))


def log_mgfi(X: Tensor, Y: Tensor, on: Any = log_ei) -> Step:
    """One of this package's criteria of one point, on the model of another step."""
    model = on(X, Y).build(sampler=None).model
    return Step(lambda sampler: LogMGFI(model, Y.max(), t=1.0, scale=Y.std()))


def own_point(acqf: Any, X: Tensor, Y: Tensor, **parameters: Any) -> Step:
    """Another of them, over the best outcome, or the medians of several."""
    bar = Y.max() if Y.shape[1] == 1 else Y.quantile(0.5, 0)
    build = partial(acqf, fitted(X, Y), bar, **parameters)
    return Step(lambda sampler: build())


def noisy_ei(X: Tensor, Y: Tensor) -> Step:
    """With BoTorch's defaults."""
    return Step(partial(qLogNoisyExpectedImprovement, fitted(X, Y), X))


def constrained_noisy_ei(X: Tensor, Y: Tensor) -> Step:
    """About half of the box is feasible."""
    build = partial(
        qLogNoisyExpectedImprovement,
        fitted(X, with_slack(X, Y)),
        X,
        objective=GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        constraints=[last_output],
    )
    return Step(build)


def noisy_hypervolume(X: Tensor, Y: Tensor, constrained: bool = False, gp: Any = fitted) -> Step:
    """With a pruned baseline, as in BoTorch's tutorials."""
    options: dict[str, Any] = {"ref_point": Y.quantile(0.1, 0), "prune_baseline": True}
    if constrained:
        options["objective"] = IdentityMCMultiOutputObjective(list(range(Y.shape[1])))
        options["constraints"] = [last_output]
        Y = with_slack(X, Y)
    model = gp(X, Y)
    return Step(partial(qLogNoisyExpectedHypervolumeImprovement, model, X_baseline=X, **options))


constrained_hypervolume = partial(noisy_hypervolume, constrained=True)


def batch_ei(model: Any, Y: Tensor, **options: Any) -> Step:
    """qLogEI over the best of Y."""
    return Step(partial(qLogExpectedImprovement, model, Y.max(), **options))


def two_scales(X: Tensor) -> Any:
    """A sum of kernels."""
    return ScaleKernel(MaternKernel(ard_num_dims=X.shape[1])) + ScaleKernel(RBFKernel())


def sum_of_kernels(X: Tensor, Y: Tensor) -> Step:
    """This and the next six have models of the cached tier."""
    return batch_ei(fitted(X, Y, covar_module=two_scales(X)), Y)


def product_and_trend(X: Tensor, Y: Tensor) -> Step:
    """A product with a kernel that is not stationary, and a linear mean."""
    d = X.shape[1]
    kernel = ScaleKernel(MaternKernel(ard_num_dims=d) * LinearKernel())
    return batch_ei(fitted(X, Y, covar_module=kernel, mean_module=LinearMean(d)), Y)


def warped_inputs(X: Tensor, Y: Tensor) -> Step:
    """Every column is warped."""
    warp = Warp(X.shape[1], list(range(X.shape[1])), bounds=unit_box(X))
    return batch_ei(fitted(X, Y, input_transform=warp), Y)


def mixed_model(X: Tensor, Y: Tensor) -> Any:
    """The first column is taken for two categories."""
    return fit(MixedSingleTaskGP(torch.cat([X[:, :1].round(), X[:, 1:]], 1), Y, [0]))


def one_category(X: Tensor, Y: Tensor) -> Step:
    """The category is held."""
    return Step(batch_ei(mixed_model(X, Y), Y).build, {"fixed_features": {0: 0.0}})


def two_tasks(X: Tensor, Y: Tensor) -> Step:
    """Every other point is from a second task, with shifted and scaled outcomes."""
    task = (torch.arange(len(X)) % 2).to(X).unsqueeze(1)
    outcomes = Y + task * (Y.std() - 0.2 * Y)
    model = MultiTaskGP(torch.cat([X, task], 1), outcomes, -1, output_tasks=[0])
    return batch_ei(fit(model), Y[::2])


def saas_ensemble(X: Tensor, Y: Tensor) -> Step:
    """Four members."""
    return batch_ei(fit(EnsembleMapSaasSingleTaskGP(X, Y)), Y)


def model_list(X: Tensor, Y: Tensor) -> Step:
    """An objective and a constraint, each with a sum of kernels."""
    outcomes = with_slack(X, Y)
    model = ModelListGP(*(fitted(X, y, covar_module=two_scales(X)) for y in outcomes.split(1, 1)))
    objective = LinearMCObjective(Y.new_tensor([1.0, 0.0]))
    feasible = Y[last_output(outcomes) <= 0]
    return batch_ei(model, feasible, objective=objective, constraints=[last_output])


def mixture(X: Tensor, Y: Tensor) -> Step:
    """Half of the inputs sum to one."""
    sums_to_one = torch.arange(3), X.new_ones(3), 1.0
    return Step(noisy_ei(X, Y).build, {"equality_constraints": [sums_to_one]})


def both_categories(X: Tensor, Y: Tensor) -> Step:
    """One search in each."""
    arguments = {"fixed_features_list": [{0: 0.0}, {0: 1.0}]}
    return Step(batch_ei(mixed_model(X, Y), Y).build, arguments, "optimize_acqf_mixed")


def pool(X: Tensor, Y: Tensor, rows: int = 30_000) -> Step:
    """Random candidates."""
    choices = torch.rand(rows, X.shape[1], dtype=X.dtype)
    return Step(noisy_ei(X, Y).build, {"choices": choices}, "optimize_acqf_discrete")


def upper_bound(X: Tensor, Y: Tensor) -> Step:
    """It has no reader."""
    return Step(partial(qUpperConfidenceBound, fitted(X, Y), 4.0))


# BoTorch's time grows steeply with the size of a front, so more objectives get fewer points.
ROWS = {
    "LogEI, n = 50": Row(log_ei, 1),
    "LogEI, n = 200": Row(log_ei, 1, n=200),
    "qLogNEI, q = 8": Row(noisy_ei, 8),
    "qLogNEI with a constraint, q = 8": Row(constrained_noisy_ei, 8),
    "qLogNEI, q = 4, `sequential=False`": Row(noisy_ei, 4, sequential=False),
    "qLogNEHVI, 2 objectives, q = 4": Row(noisy_hypervolume, 4, TWO),
    "qLogNEHVI, 2 objectives and a constraint, q = 4": Row(constrained_hypervolume, 4, TWO),
    "qLogNEHVI, 3 objectives, q = 4, n = 30": Row(noisy_hypervolume, 4, THREE, n=30),
    "qLogNEHVI, 4 objectives and a constraint, q = 2, n = 20": Row(
        constrained_hypervolume, 2, FOUR, n=20
    ),
    "qLogEI on a sum of kernels, q = 4": Row(sum_of_kernels, 4),
    "qLogEI on a product of kernels with a linear mean, q = 4": Row(product_and_trend, 4),
    "qLogEI on `Warp`, q = 4": Row(warped_inputs, 4),
    "qLogEI on `MixedSingleTaskGP`, q = 4": Row(one_category, 4),
    "qLogEI on `MultiTaskGP`, q = 4": Row(two_tasks, 4),
    "qLogEI on a MAP-SAAS ensemble, q = 4": Row(saas_ensemble, 4),
    "qLogEI on a `ModelListGP` of sums, q = 4": Row(model_list, 4),
    "qLogNEI on a mixture that sums to one, q = 2": Row(mixture, 2),
    "`optimize_acqf_mixed`, qLogEI, 2 categories, q = 2": Row(both_categories, 2),
    "`optimize_acqf_discrete`, qLogNEI, 30,000 rows, q = 2": Row(pool, 2),
    "qUCB, q = 4": Row(upper_bound, 4),
    "our LogMGFI, n = 50": Row(log_mgfi, 1),
    "our LogMGFI, n = 200": Row(log_mgfi, 1, n=200),
    "our LogMGFI, n = 1000": Row(log_mgfi, 1, n=1000),
    "our LogMGFI on a sum of kernels": Row(partial(log_mgfi, on=sum_of_kernels), 1),
    "our LogMGFI on `Warp`": Row(partial(log_mgfi, on=warped_inputs), 1),
    "our LogMGFI on `MultiTaskGP`": Row(partial(log_mgfi, on=two_tasks), 1),
    "our log GEI, g = 2": Row(partial(own_point, LogGeneralizedExpectedImprovement, g=2), 1),
    "our WEI, w = 0.3": Row(partial(own_point, WeightedExpectedImprovement, w=0.3), 1),
    "our log mEI": Row(partial(own_point, LogMultipliedExpectedImprovement), 1, TWO),
}
