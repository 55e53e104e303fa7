import moocore
import pytest
import torch
from botorch.acquisition import PosteriorMean, PosteriorStandardDeviation
from botorch.acquisition.analytic import LogExpectedImprovement, LogProbabilityOfImprovement
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf

from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from botorch_ext.optim import gen_candidates_lbfgs
from tests.helpers import (
    assert_close,
    data,
    fully_bayesian,
    gp,
    newer,
    rand,
    tensor,
    unit_box,
    value_and_grad,
)

optimize_with_nsgaii = newer("botorch.utils.multi_objective.optimize.optimize_with_nsgaii")

X, Y = data(8)
MODEL, POINTS = gp(X, Y), rand(7, 1, 2, seed=1)


def stack(model):
    parts = PosteriorMean(model), PosteriorStandardDeviation(model), A.LogMGFI(model, 1.0, 1.0)
    return A.StackedCriteria(parts)


@pytest.mark.parametrize(
    "model", [MODEL, freeze(MODEL), fully_bayesian(X, Y)], ids=["gp", "frozen", "saas"]
)
@pytest.mark.parametrize("maximize", [True, False])
def test_piei_is_botorchs_pi_and_ei(model, maximize):
    stock = LogProbabilityOfImprovement, LogExpectedImprovement
    logs = torch.stack([cls(model, 0.5, maximize=maximize)(POINTS) for cls in stock], -1)
    assert_close(A.PIEI(model, 0.5, maximize=maximize)(POINTS), logs.exp())
    assert_close(A.PIEI(model, 0.5, maximize=maximize, log=True)(POINTS), logs)


@pytest.mark.parametrize("criteria", [A.PIEI(MODEL, Y.max()), stack(freeze(MODEL))])
def test_vectors_run_in_botorchs_nsgaii_and_refuse_batches(criteria):
    k = criteria(POINTS).shape[-1]
    front, values = optimize_with_nsgaii(
        criteria, unit_box(2), k, q=3, population_size=20, max_gen=5, seed=0
    )
    assert_close(criteria(front.unsqueeze(1)), values)
    with pytest.raises(UnsupportedError, match="qCriteriaHypervolume"):
        criteria(rand(3, 2, 2))


@pytest.mark.parametrize(
    ("criteria", "ref_point"), [(A.PIEI(MODEL, 0.8), None), (stack(MODEL), [-1.0, 0.1, -9.0])]
)
def test_the_criteria_hypervolume_is_moocores(criteria, ref_point):
    volume, batches = A.qCriteriaHypervolume(criteria, ref_point), rand(4, 6, 2, seed=2)
    values = [criteria(batch.unsqueeze(1)).detach().numpy() for batch in batches]
    expected = [moocore.hypervolume(v, ref=ref_point or [0, 0], maximise=True) for v in values]
    assert_close(volume(batches), tensor(expected))
    assert torch.autograd.gradcheck(volume, batches[:1].clone().requires_grad_())
    volume.set_X_pending(batches[0, 2:])
    assert_close(volume(batches[0, :2]), tensor(expected[:1]))
    with pytest.raises(ValueError, match="`ref_point` needs"):
        A.qCriteriaHypervolume(criteria, [0.0] * 5)


@pytest.mark.parametrize("criteria", [A.PIEI(freeze(MODEL), Y.max()), stack(freeze(MODEL))])
def test_plain_optimize_acqf_reaches_the_front(criteria):
    volume = A.qCriteriaHypervolume(criteria)
    _, value = optimize_acqf(volume, unit_box(2), 3, 8, 128, gen_candidates=gen_candidates_lbfgs)
    assert value > volume(rand(2000, 3, 2)).max()


def test_vectors_and_wrappers_run_on_another_device(device):
    def results(model, to):
        criteria = A.PIEI(model, 0.8)
        niching = A.NichingAcquisition(
            A.LogMGFI(model, 0.8, 1), to(unit_box(2)), X_pending=to(X[:2])
        )
        functions = criteria, A.qCriteriaHypervolume(criteria), niching
        return [t.cpu() for f in functions for t in value_and_grad(f, to(POINTS))]

    expected = results(freeze(MODEL), lambda t: t)
    assert_close(results(freeze(MODEL).to(device), lambda t: t.to(device)), expected, 1e-6)
