import pytest
from botorch.optim import optimize_acqf
from pymoo.algorithms.soo.nonconvex.cmaes import CMAES
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.algorithms.soo.nonconvex.pso import PSO

from botorch_ext.optim import gen_candidates_evolution
from tests.helpers import Landscape, unit_box


@pytest.mark.parametrize(
    "algorithm", [None, DE(30), PSO, CMAES()], ids=["GA", "DE", "PSO", "CMAES"]
)
def test_a_staircase_with_no_gradient_is_climbed(algorithm):
    stairs = Landscape(lambda x: -((x.detach() - 3) * 10).round().abs().sum(-1))
    settings = {"gen_candidates": gen_candidates_evolution, "options": {"algorithm": algorithm}}
    best, value = optimize_acqf(stairs, 10 * unit_box(3), 1, 4, 16, **settings)
    assert value == 0
    assert (best - 3).abs().max() <= 0.05
