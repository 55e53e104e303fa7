"""Find car front frames that meet a target for mass, crash acceleration and toe-board intrusion.

A plain BoTorch loop. What botorch_ext adds is `freeze`, the criterion and `gen_candidates`.
"""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import VehicleSafety
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_ext.acquisition import qLogMultipliedExpectedImprovement
from botorch_ext.models import freeze
from botorch_ext.optim import gen_candidates_lbfgs

torch.manual_seed(0)
problem = VehicleSafety()
bounds = problem.bounds
target = torch.tensor([1675.0, 8.5, 0.08], dtype=torch.float64)

rare = (problem(draw_sobol_samples(bounds, 2**16, 1).squeeze(1)) <= target).all(-1)
print("Target: mass <= {:g}, acceleration <= {:g}, intrusion <= {:g}".format(*target))
print(f"{rare.double().mean():.2%} of random designs meet it.\n")

X = draw_sobol_samples(bounds, 12, 1).squeeze(1)
Y = problem(X)
for batch in range(1, 6):
    model = SingleTaskGP(X, Y, input_transform=Normalize(problem.dim, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    criterion = qLogMultipliedExpectedImprovement(freeze(model), target, maximize=False)
    new_X, _ = optimize_acqf(
        criterion, bounds, q=3, num_restarts=8, raw_samples=256, gen_candidates=gen_candidates_lbfgs
    )
    X, Y = torch.cat([X, new_X]), torch.cat([Y, problem(new_X)])
    met = (target >= Y).all(-1)
    print(f"Batch {batch}: {len(X)} evaluations, {met.sum()} meet the target")

print(f"\n{'thicknesses (mm)':30}{'mass':>8}{'accel.':>8}{'intrusion':>11}")
for x, (mass, acceleration, intrusion) in zip(X[met], Y[met], strict=True):
    design = " ".join(f"{thickness:.3f}" for thickness in x)
    print(f"{design:30}{mass:8.1f}{acceleration:8.2f}{intrusion:11.4f}")
