"""What must hold on every supported version of BoTorch. `.ci/versions` runs it on the others."""

import inspect
from functools import partial

import botorch
import pytest
import torch
from botorch import acquisition as B
from botorch import fit, optim
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import MixedSingleTaskGP, MultiTaskGP, SingleTaskGP
from botorch.utils import sampling
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood

from botorch_ext import accel, minimize, study
from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from botorch_ext.optim import gen_candidates_lbfgs, optimize_acqf_higa
from botorch_ext.strategies import SingleCriterion, Targeted
from botorch_ext.test_functions import ZDT3, Himmelblau
from tests.accel.drop_in.cases import ANALYTIC, BOUNDS, PENDING, X, Y, gp, qnei, sampler
from tests.helpers import assert_close, newer, rand, tensor

pytestmark = pytest.mark.filterwarnings("error:A fast route")

SIZES = {"num_restarts": 4, "raw_samples": 64}
SUM_AT_MOST = [(torch.tensor([0, 1]), tensor([-1, -1]), -0.9)]


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    """Small calls take the fast routes too, and qLogEHVI compiles nothing."""
    monkeypatch.setattr("botorch_ext.accel.drop_in.call.LEAST_SAVING", 0)
    loaded = "botorch.acquisition.multi_objective.logei._load_attempted"
    monkeypatch.setattr(loaded, True, raising=False)


def alternating(acqf):
    function = newer("botorch.optim.optimize_mixed.optimize_acqf_mixed_alternating")
    takes_levels = "cat_dims" in inspect.signature(function).parameters
    return function(acqf, BOUNDS, {0: [0.0, 1.0]} if takes_levels else [0], q=2, **SIZES)


# Each looks BoTorch's function up when it is called, as the switch may have replaced it.
SEARCHES = {
    "joint": lambda acqf: optim.optimize_acqf(acqf, BOUNDS, 2, **SIZES),
    "sequential": lambda acqf: optim.optimize_acqf(acqf, BOUNDS, 2, **SIZES, sequential=True),
    "constrained": lambda acqf: optim.optimize_acqf(
        acqf,
        BOUNDS,
        1,
        **SIZES,
        options={"n_burnin": 100, "n_thinning": 2, "sample_around_best": True},
        inequality_constraints=SUM_AT_MOST,
    ),
    "SciPy's option": lambda acqf: optim.optimize_acqf(acqf, BOUNDS, 1, 4, 64, {"maxfun": 50}),
    "mixed": lambda acqf: optim.optimize_acqf_mixed(acqf, BOUNDS, 2, 4, [{0: 0.2}, {0: 0.4}], 64),
    "alternating": alternating,
    "discrete": lambda acqf: optim.optimize_acqf_discrete(acqf, 2, rand(200, 2)),
    "local": lambda acqf: optim.optimize_acqf_discrete_local_search(
        acqf, [torch.linspace(0, 1, 9).double()] * 2, 2, **SIZES
    ),
    "list": lambda acqf: optim.optimize.optimize_acqf_list([acqf], BOUNDS, **SIZES),
}


def both_ways(search, build):
    """The route that the switch takes, once its result has proved as good as BoTorch's."""
    theirs, their_value = search(build())
    with accel.profile() as report:
        ours, value = search(build())
    assert (ours.shape, value.shape) == (theirs.shape, their_value.shape)
    judge = build()
    assert judge(ours) > judge(theirs) - 0.05
    return report.rows[-1].route


@pytest.mark.parametrize("name", SEARCHES)
def test_every_optimizer_takes_both_fast_routes(name):
    assert both_ways(SEARCHES[name], partial(qnei, 128, X_pending=PENDING)) == "closed form"
    bound = partial(B.qUpperConfidenceBound, gp(1), 2.0, sampler(64))
    assert both_ways(SEARCHES[name], bound) == "frozen"


@pytest.mark.parametrize("name", ANALYTIC)
def test_the_analytic_acquisition_functions_have_their_closed_forms(name):
    search = SEARCHES["SciPy's option"]
    assert both_ways(search, ANALYTIC[name]) == "closed form"


def test_noisy_hypervolume_has_its_closed_form():
    build = partial(qLogNoisyExpectedHypervolumeImprovement, gp(2), [-1.0, -1.0], X, sampler(64))
    assert both_ways(SEARCHES["sequential"], build) == "closed form"


@pytest.mark.parametrize(
    "build",
    [
        lambda: B.qMaxValueEntropy(gp(1), rand(50, 2), X_pending=PENDING),
        lambda: B.qLowerBoundMaxValueEntropy(gp(1), rand(50, 2)),
        lambda: PathwiseThompsonSampling(gp(1)),
    ],
)
def test_whatever_the_route_the_value_is_that_of_the_users_acquisition_function(build):
    acqf = build()
    point, value = accel.optimize_acqf(acqf, BOUNDS, 1, **SIZES)
    assert_close(value, acqf(point).squeeze(), 1e-5)


TASKS = torch.cat([X, (torch.arange(len(X)) % 2).unsqueeze(1)], 1)


@pytest.mark.parametrize(
    ("build", "objective"),
    [
        (lambda: SingleTaskGP(X, Y[:, :2]), ExactMarginalLogLikelihood),
        (lambda: MixedSingleTaskGP(TASKS, Y[:, :1], [2]), ExactMarginalLogLikelihood),
        (lambda: MultiTaskGP(TASKS, Y[:, :1], 2), LeaveOneOutPseudoLikelihood),
    ],
)
def test_the_fit_takes_a_fast_route(build, objective):
    model = build()
    with accel.profile() as report:
        fit.fit_gpytorch_mll(objective(model.likelihood, model))
    assert report.rows[0].route in ("fused", "autograd")


def test_polytopes_are_sampled_by_parallel_chains():
    with accel.profile() as report:
        points = sampling.get_polytope_samples(20, BOUNDS, SUM_AT_MOST)
    assert report.rows[0].route == "parallel chains" and points.sum(1).max() <= 0.9


def test_our_acquisition_functions_are_botorchs_where_they_should_be():
    transform = ScalarizedPosteriorTransform(tensor([1.0, -0.5]))
    points = rand(8, 1, 2)
    theirs = B.LogExpectedImprovement(gp(2), 1.0, transform)(points)
    for model in (gp(2), freeze(gp(2))):
        ours = A.LogGeneralizedExpectedImprovement(model, 1.0, 1, posterior_transform=transform)
        assert_close(ours(points), theirs, 1e-6)


@pytest.mark.parametrize(
    ("build", "q"),
    [
        (lambda: A.LogMGFI(gp(1), 1.2, t=1.0), 1),
        (lambda: A.qLogMGFI(gp(1), 1.2, t=1.0, sampler=sampler(64)), 2),
        (lambda: A.LogMultipliedExpectedImprovement(gp(2), [0.0, 0.0]), 1),
        (lambda: A.qLogHypervolumeGain(gp(2), [-1.0, -1.0], X), 2),
    ],
)
def test_our_acquisition_functions_run_in_botorchs_optimizer(build, q):
    acqf = build()
    _, value = optim.optimize_acqf(acqf, BOUNDS, q, **SIZES, gen_candidates=gen_candidates_lbfgs)
    assert value > acqf(rand(50, q, 2)).max() - 1e-6


def test_a_vector_of_acquisition_functions_needs_no_base_class_of_botorchs():
    vector = A.PIEI(gp(1), 1.2)
    assert optimize_acqf_higa(vector, BOUNDS, 3)[0].shape == (3, 2)
    with pytest.raises(botorch.exceptions.UnsupportedError):
        vector.set_X_pending(PENDING)


def test_the_loop_runs():
    result = minimize(
        lambda x: ((x - 0.3) ** 2).sum(), [(0.0, 1.0)] * 2, 14, seed=0, progress=False
    )
    assert result.fun < 1e-3


def test_our_test_functions_keep_their_values():
    assert Himmelblau()(tensor([[0.0, 0.0]])) == 170
    # BoTorch's own ZDT3 gives 1 here.
    assert ZDT3(2)(tensor([[0.0, 1.0]]))[0, 1] == 10


def test_a_study_runs_with_one_objective_or_two():
    for method, problem in ((SingleCriterion("ei"), Himmelblau()), (Targeted(), ZDT3(2))):
        results = study.compare({"": method}, {"": problem}, 10, n_init=8, seeds=2, progress=False)
        assert [len(run.Y) for run in results.runs] == [10, 10]
