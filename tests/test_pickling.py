"""Every public object can go to another process, used or not."""

import copy
import pickle

import pytest
import torch

from botorch_ext import Categorical, Optimizer, Real, models, strategies
from botorch_ext import acquisition as A
from botorch_ext.loop import JournalError
from botorch_ext.optim import Box
from tests.acquisition.cases import CASES
from tests.helpers import assert_close, data, gp, rand, unit_box
from tests.strategies.cases import ALL, SEVERAL

POINTS = rand(3, 1, 2, seed=1)


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


MODELS = {
    "fit_gp": lambda X, Y: models.fit_gp(X, Y, unit_box(2)),
    "categories": lambda X, Y: models.fit_gp(X.round(), Y, unit_box(2), categories=[1]),
    "freeze": lambda X, Y: models.freeze(gp(X, Y)),
    "bootstrap": lambda X, Y: models.BootstrapGP(X, Y, unit_box(2), replicates=2),
    "forest": lambda X, Y: models.RandomForest(X, Y, trees=3),
    "mars": models.MARS,
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_a_model_and_its_posterior(build):
    model = build(*data(m=2))
    posterior = model.posterior(POINTS)
    copies = pickled(posterior), pickled(model).posterior(POINTS)
    for other in copies:
        assert_close((other.mean, other.variance), (posterior.mean, posterior.variance))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.cls.__name__)
def test_a_criterion(case):
    acqf = case(models.freeze(gp(*data(m=case.m))), 0.5)
    expected = acqf(POINTS)
    assert_close(pickled(acqf)(POINTS), expected, 0)
    assert_close(copy.deepcopy(acqf)(POINTS), expected, 0)


def test_a_wrapped_criterion():
    model = models.freeze(gp(*data()))
    vector = A.StackedCriteria([A.LogMGFI(model, 0.5, 1.0), A.MGFI(model, 0.5, 2.0)])
    niching = A.NichingAcquisition(vector.criteria[0], Box(unit_box(2)), X_pending=rand(1, 2))
    for acqf in (vector, niching, A.qCriteriaHypervolume(A.PIEI(model, 0.5))):
        assert_close(pickled(acqf)(POINTS), acqf(POINTS), 0)


REPEATING = {"ocba": strategies.OCBA(), "robust": strategies.Robust(2)}


@pytest.mark.parametrize("name", ALL | REPEATING)
def test_an_optimizer_goes_on_as_its_original(name):
    strategy = (ALL | REPEATING)[name]
    optimizer = Optimizer([(0, 1)] * 2, maximize=True, strategy=strategy, seed=0)
    optimizer.tell(*data(m=2 if name in SEVERAL else 1))
    assert torch.equal(pickled(optimizer).ask(), optimizer.ask())
    assert torch.equal(pickled(optimizer.result()).Y, optimizer.result().Y)


def test_a_copy_takes_over_the_journal_once_it_is_free_and_if_it_is_unchanged(tmp_path):
    space, path = {"x": Real(0, 1), "c": Categorical([len, None])}, tmp_path / "run.jsonl"
    with Optimizer(space, maximize=True, journal=path) as original:
        points = original.ask(2)
        first, second = pickled(original), copy.deepcopy(original)
        assert first.pending == points
        with pytest.raises(JournalError, match="another writer"):
            first.tell(points, [1.0, 2.0])
    with first:
        first.tell(points, [1.0, 2.0])
    with pytest.raises(JournalError, match="has changed since"):
        second.ask()
    assert Optimizer(space, maximize=True, journal=path).result().fun == 2
