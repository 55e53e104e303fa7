"""qLogNEHVI as the switch builds it, against the one that BoTorch builds."""

import copy
import gc
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gpytorch
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement as NEI
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement as NEHVI
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    IdentityMCMultiOutputObjective,
)
from botorch.acquisition.objective import LinearMCObjective
from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel

from botorch_ext import accel
from botorch_ext.accel.closed_forms import is_known_attribute
from botorch_ext.accel.hypervolume import built_or_stand_in, is_deferred
from botorch_ext.accel.internals import attributes_of
from tests.accel.drop_in.cases import BOUNDS, PENDING, X, gp, sampler
from tests.helpers import assert_close, rand, tensor

pytestmark = pytest.mark.filterwarnings("error:A fast route")
POINTS = rand(20, 2, 2, seed=9)


def last(samples):
    return samples[..., -1]


def three(**options):
    return NEHVI(
        gp(4), [-1.0] * 3, X, sampler(8), IdentityMCMultiOutputObjective([0, 1, 2]), **options
    )


CASES = {
    "NEHVI": lambda: NEHVI(gp(2), [-1.0, -1.0], X, prune_baseline=True),
    "NEHVI, a list": lambda: NEHVI(
        ModelListGP(gp(1), gp(1)), tensor([0, 0]), X, X_pending=PENDING, prune_baseline=True
    ),
    "NEHVI, approximate": partial(three, alpha=0.01, prune_baseline=True),
    "NEHVI, three": three,
    "NEHVI, three, all options": partial(
        three, constraints=[last], prune_baseline=True, X_pending=PENDING
    ),
}


DEFERRED = ["NEHVI, three", "NEHVI, three, all options"]


def switched(build):
    torch.manual_seed(0)
    with accel.profile() as report:
        acqf = build()
    assert [row.route for row in report.rows] in (["deferred"], ["quick pruning"])
    return acqf


def deferred(build):
    acqf = switched(build)
    assert is_deferred(acqf)
    return acqf


def stock(build):
    torch.manual_seed(0)
    return build()


@pytest.mark.parametrize("name", CASES)
def test_it_becomes_what_botorch_builds_and_takes_the_same_random_numbers(name):
    ours = switched(CASES[name])
    after_ours = torch.get_rng_state()
    with torch.inference_mode():
        ours.state_dict()
    assert after_ours.equal(torch.get_rng_state())
    theirs = stock(CASES[name])
    assert type(ours) is type(theirs) and vars(ours).keys() == vars(theirs).keys()
    assert after_ours.equal(torch.get_rng_state())
    assert list(ours.state_dict()) == list(theirs.state_dict())
    assert_close(ours.state_dict(), theirs.state_dict(), 0)

    def values(acqf):
        torch.manual_seed(1)
        before = acqf(POINTS)
        acqf.set_X_pending(rand(3, 2))
        return before, acqf(POINTS)

    assert_close(values(ours), values(theirs), 0)


@pytest.mark.parametrize(
    "use",
    [
        copy.copy,
        copy.deepcopy,
        lambda acqf: pickle.loads(pickle.dumps(acqf)),
        lambda acqf: acqf.to(torch.float64),
        lambda acqf: torch.nn.Sequential(acqf).eval()[0],
    ],
)
def test_whatever_copies_or_walks_it_gets_the_built_criterion(use):
    result = use(deferred(three))
    assert not is_deferred(result) and b"botorch_ext" not in pickle.dumps(result)
    assert_close(result(POINTS), stock(three)(POINTS), 0)


def test_an_attribute_that_is_set_first_is_kept():
    acqf = deferred(three)
    acqf.tau_relu = 0.5
    assert acqf.tau_relu == 0.5 and len(acqf.X_baseline) == len(X)
    with pytest.raises(AttributeError, match="nothing"):
        _ = deferred(three).nothing


def test_it_is_what_botorch_would_have_built_at_that_moment_whatever_happens_later():
    def build_and_change_everything():
        model = copy.deepcopy(gp(3))
        ref_point = tensor([-1, -1, -1])
        baseline = X.repeat(2, 1)
        with gpytorch.settings.cholesky_jitter(double_value=1e-2):
            acqf = NEHVI(model, ref_point, baseline, sampler(4))
        model.train().covar_module.lengthscale = 3.0
        ref_point.zero_()
        baseline.zero_()
        return acqf

    ours = deferred(build_and_change_everything)
    assert_close(ours.state_dict(), stock(build_and_change_everything).state_dict(), 0)


def test_boxes_that_pass_gradients_on_are_built_at_once():
    weights = tensor([1, 2, 3]).requires_grad_()
    objective = GenericMCMultiOutputObjective(lambda Y, X=None: Y * weights)
    acqf = switched(lambda: NEHVI(gp(3), [-1.0] * 3, X, sampler(4), objective))
    assert not is_deferred(acqf) and acqf.cell_lower_bounds.requires_grad


def test_threads_that_read_it_at_once_build_it_once():
    acqf = deferred(CASES["NEHVI, three"])
    with accel.profile() as report, ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: acqf.cell_lower_bounds, range(4)))
    assert all(bounds is found[0] for bounds in found)
    assert [(row.route, row.calls) for row in report.rows] == [("built when read", 1)]


def test_the_class_is_as_it_was_once_no_shell_is_left():
    gc.collect()
    before = dict(vars(NEHVI))
    unread = deferred(three)
    deferred(three)(POINTS)
    del unread
    assert dict(vars(NEHVI)) == before


@pytest.mark.parametrize("name", DEFERRED)
def test_the_drop_in_needs_none_of_botorchs_boxes_and_gives_its_values(name):
    acqf = deferred(CASES[name])
    theirs = stock(CASES[name])
    assert_close(built_or_stand_in(acqf)(POINTS).exp(), theirs(POINTS).exp(), 1e-3)
    with accel.profile() as report:
        batch, values = accel.optimize_acqf(acqf, BOUNDS, 2, 4, 64, sequential=True)
    assert is_deferred(acqf) and [row.route for row in report.rows] == ["closed form"]
    assert_close(values[:1], theirs(batch[:1]), 1e-2)
    assert_close(acqf(POINTS), theirs(POINTS), 0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: NEHVI(gp(3), [0.0] * 3, X[:, :1]),
        lambda: NEHVI(gp(3), [0.0] * 3, X, unknown=1),
        lambda: NEHVI(gp(3), [0.0] * 3, X, objective=LinearMCObjective(X[0]), prune_baseline=True),
        lambda: NEHVI(gp(2), [0.0], X),
        lambda: NEHVI(gp(2), [0.0] * 3, X),
        lambda: NEHVI(gp(2), [0.0] * 2, X[None]),
    ],
)
def test_bad_arguments_raise_botorchs_error_at_once(build):
    with pytest.raises(Exception) as expected:
        build()
    with accel.profile(), pytest.raises(expected.type) as found:
        build()
    assert str(found.value) == str(expected.value)


class Ensemble(gpytorch.models.GP, GPyTorchModel):
    """It has no training inputs, and so no `batch_shape`."""

    _num_outputs = 1

    def forward(self, X):
        return gp(1).posterior(X).distribution


def test_a_model_without_a_batch_shape_is_no_fault():
    with accel.profile() as report:
        accel.optimize_acqf(NEI(Ensemble(), X, prune_baseline=False), BOUNDS, 1, 2, 16)
    assert {row.function for row in report.rows} == {"optimize_acqf"}


def test_a_subclass_is_built_at_once():
    class Own(NEHVI):
        pass

    with accel.profile():
        assert not is_deferred(Own(gp(3), [-1.0] * 3, X, sampler(4)))


@pytest.mark.parametrize("name", DEFERRED)
def test_asking_for_what_it_will_not_have_does_not_build_it(name):
    acqf = deferred(CASES[name])
    assert not hasattr(acqf, "outcome_model") and is_deferred(acqf)
    built = stock(CASES[name])
    assert all(is_known_attribute(built, held) for held in [*vars(built), *attributes_of(built)])
