"""`optimize_acqf_many`, and the problem axis of the models and acquisition functions under it."""

import pytest
import torch
from botorch import acquisition as stock
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler

from botorch_ext import acquisition as A
from botorch_ext import optim
from botorch_ext.models import fit_gp, freeze
from tests.acquisition.cases import CASES
from tests.helpers import assert_close, data, rand, tensor, unit_box

BOUNDS = unit_box(2)
UNITS = tensor([1.0, 1e4, 1e-3])


def problems(m=1, n=12):
    X, Y = map(torch.stack, zip(*(data(n, 2, m, seed) for seed in range(3)), strict=True))
    return X, (Y + 5) * UNITS.view(3, 1, 1)


@pytest.fixture(scope="module")
def fitted():
    """By the number of outputs: the outcomes, the model of all problems, and each one's own."""
    found = {}
    for m in (1, 2):
        X, Y = problems(m)
        alone = [freeze(fit_gp(*own, BOUNDS)) for own in zip(X, Y, strict=True)]
        found[m] = Y, fit_gp(X, Y, BOUNDS), alone
    return found


def sampler():
    return SobolQMCNormalSampler(torch.Size([512]), seed=0)


@pytest.mark.parametrize("m", [1, 2])
def test_the_batched_posterior_is_gpytorchs_and_each_problems_own(m, fitted):
    _, model, alone = fitted[m]
    assert type(model) is SingleTaskGP and model.batch_shape == (3,)
    X = rand(5, 3, 2, 2)
    units = UNITS.view(3, 1, 1)
    expected, actual = model.posterior(X), freeze(model).posterior(X)
    assert_close(actual.mean / units, expected.mean / units, 1e-7)
    assert_close(actual.variance / units**2, expected.variance / units**2, 1e-7)
    for r, own in enumerate(alone):
        assert_close(own.posterior(X[:, r]).mean / UNITS[r], actual.mean[:, r] / UNITS[r], 1e-5)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.cls.__name__}{case.options}")
def test_each_problem_has_the_value_that_it_has_alone(case, fitted):
    Y, model, alone = fitted[case.m]
    best = Y.median(1).values
    X = rand(4, 3, case.q, 2)
    together = case(freeze(model), best, UNITS)(X)
    each = [case(alone[r], best[r], UNITS[r])(X[:, r]) for r in range(3)]
    assert_close(together, torch.stack(each, 1), 1e-4, atol=1e-4 * case.log)


def best_of(Y):
    return Y.amax((-2, -1))


# From a model and its outcomes, with or without a problem axis; and the size of the batch.
SEARCHES = {
    "MGFI": (lambda model, Y: A.LogMGFI(model, best_of(Y), 1.0, scale="std"), 1, 1),
    "GEI": (lambda model, Y: A.LogGeneralizedExpectedImprovement(model, best_of(Y), 3), 1, 1),
    "WEI": (lambda model, Y: A.LogWeightedExpectedImprovement(model, best_of(Y), 0.2), 1, 1),
    "q-MGFI": (lambda m, Y: A.qLogMGFI(m, best_of(Y), 1.0, scale="range", sampler=sampler()), 3, 1),
    "q-mEI": (
        lambda m, Y: A.qLogMultipliedExpectedImprovement(m, Y.mean(-2), sampler=sampler()),
        2,
        2,
    ),
    "LogEI": (lambda model, Y: stock.LogExpectedImprovement(model, best_of(Y)), 1, 1),
    "UCB": (lambda model, Y: stock.UpperConfidenceBound(model, 4.0), 1, 1),
    "qLogEI": (lambda m, Y: stock.qLogExpectedImprovement(m, best_of(Y), sampler()), 2, 1),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_each_problem_gets_a_batch_as_good_as_alone(name, fitted):
    build, q, m = SEARCHES[name]
    Y, model, alone = fitted[m]
    X, values = optim.optimize_acqf_many(build(model, Y), BOUNDS, q, 16, 512, seed=0)
    assert X.shape == (3, q, 2) and values.shape == (3,)
    for r in range(3):
        own = build(alone[r], Y[r])
        _, expected = optim.optimize_acqf_greedy(own, BOUNDS, q, 16, 512, seed=1)
        unit = UNITS[r] if name == "UCB" else 1.0
        assert (own(X[r]) - expected) / unit > (-1e-3 if q == 1 else -0.05)
        assert_close(values[r] / unit, own(X[r])[0] / unit, 1e-3)


@pytest.mark.parametrize(
    "kind",
    [
        stock.LogExpectedImprovement,
        stock.ProbabilityOfImprovement,
        stock.UpperConfidenceBound,
        stock.qLogExpectedImprovement,
    ],
)
def test_botorchs_classes_take_a_row_or_a_column_of_parameters(kind, fitted):
    Y, model, _ = fitted[1]
    found = []
    for values in (best_of(Y), best_of(Y).unsqueeze(-1)):
        acqf = kind(model, values)
        found.append(optim.optimize_acqf_many(acqf, BOUNDS, 1, 4, 64, seed=0))
        assert getattr(acqf, "best_f", getattr(acqf, "beta", None)).shape == values.shape
    assert_close(*found)


def test_parameters_may_differ_by_problem(fitted):
    Y, model, alone = fitted[1]
    X = rand(4, 3, 1, 2)
    for kind, values in [
        (A.LogMGFI, [0.0, 1e-4, 500.0]),
        (A.LogGeneralizedExpectedImprovement, [0, 1, 6]),
        (A.LogWeightedExpectedImprovement, [0.1, 0.5, 0.3]),
    ]:
        options = {"scale": 1.0} if kind is A.LogMGFI else {}
        together = kind(freeze(model), best_of(Y), tensor(values), **options)(X)
        each = [kind(alone[r], best_of(Y[r]), values[r], **options)(X[:, r]) for r in range(3)]
        assert_close(together, torch.stack(each, 1), 1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda model, Y: A.NichingAcquisition(
            A.LogGeneralizedExpectedImprovement(model, best_of(Y), 1), BOUNDS, radius=0.2
        ),
        lambda model, Y: A.PIEI(model, best_of(Y)),
    ],
    ids=["niching", "PI-EI"],
)
def test_niching_and_a_vector_give_each_problem_distinct_points(build, fitted):
    Y, model, _ = fitted[1]
    X, values = optim.optimize_acqf_many(build(model, Y), BOUNDS, 3, 8, 256, seed=0)
    assert X.shape == (3, 3, 2) and values.isfinite().all()
    assert all(torch.pdist(own).min() > 1e-6 for own in X)


def test_a_constant_problem_and_one_of_repeated_points_harm_no_other():
    def search(X, Y):
        acqf = A.LogMGFI(fit_gp(X, Y, BOUNDS), best_of(Y), 1.0, scale="std")
        return optim.optimize_acqf_many(acqf, BOUNDS, 1, 8, 128, seed=0)

    X, Y = problems()
    expected, _ = search(X, Y)
    Y[1] = 3.0
    X[2] = X[2, 0].clone()
    points, values = search(X, Y)
    assert points.isfinite().all() and values.isfinite().all()
    assert_close(points[0], expected[0], 1e-6)


def test_each_problem_may_have_its_own_bounds():
    X, Y = problems()
    bounds = torch.stack([BOUNDS, BOUNDS * 10, BOUNDS - 5])
    X = torch.lerp(bounds[:, :1], bounds[:, 1:], X)
    acqf = stock.UpperConfidenceBound(fit_gp(X, Y, bounds), 9.0)
    points, _ = optim.optimize_acqf_many(acqf, bounds, 1, 4, 64)
    assert ((bounds[:, :1] <= points) & (points <= bounds[:, 1:])).all()


def test_wrong_shapes_are_refused_by_name(fitted):
    X, Y = problems()
    _, model, alone = fitted[1]
    with pytest.raises(ValueError, match="equally many points"):
        fit_gp([X[0], X[1, :9]], [Y[0], Y[1, :9]], BOUNDS)
    with pytest.raises(ValueError, match=r"`Y`"):
        fit_gp(X, Y[:, :9], BOUNDS)
    with pytest.raises(ValueError, match="batch shape R"):
        optim.optimize_acqf_many(stock.UpperConfidenceBound(alone[0], 1.0), BOUNDS)
    for build in (
        lambda: A.LogMGFI(model, tensor([1.0, 2.0]), 1.0, scale="std"),
        lambda: A.LogMGFI(model, best_of(Y), tensor([1.0, 2.0]), scale="std"),
        lambda: A.LogMGFI(model, Y.amax(-2), 1.0, scale="std"),
        lambda: stock.LogExpectedImprovement(model, tensor([1.0, 2.0])),
    ):
        with pytest.raises(ValueError, match=r"best_f|`t`"):
            optim.optimize_acqf_many(build(), BOUNDS, 1, 2, 8)


@pytest.mark.parametrize("kind", [A.MGFI, A.LogMGFI, A.qLogMGFI])
@pytest.mark.parametrize("prepare", [freeze, lambda model: model], ids=["frozen", "as fitted"])
def test_a_named_scale_is_read_from_each_problems_outcomes(kind, prepare, fitted):
    Y, model, _ = fitted[1]
    for name, expected in {"std": Y.std((1, 2)), "range": best_of(Y) + best_of(-Y)}.items():
        acqf = kind(prepare(model), best_of(Y), 1.0, scale=name)
        assert_close(acqf.scale / expected, torch.ones(3).double(), 1e-6)
