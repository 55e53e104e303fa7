import warnings

import pytest
import torch
from botorch.acquisition.analytic import LogExpectedImprovement, LogProbabilityOfImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_ext import acquisition as A
from botorch_ext.models import freeze
from tests.helpers import assert_close, data, gp, rand, tensor

X, Y = data()
POINTS = rand(7, 1, 2, seed=1)


@pytest.mark.parametrize("maximize", [True, False])
def test_special_cases_are_botorchs_ei_and_pi(maximize):
    arguments, options = (gp(X, Y), Y.median()), {"maximize": maximize}
    ei = LogExpectedImprovement(*arguments, **options)(POINTS)
    pi = LogProbabilityOfImprovement(*arguments, **options)(POINTS)
    assert_close(A.LogGeneralizedExpectedImprovement(*arguments, 1, **options)(POINTS), ei)
    assert_close(A.LogGeneralizedExpectedImprovement(*arguments, 0, **options)(POINTS), pi)
    assert_close(A.LogMGFI(*arguments, 0, **options)(POINTS), pi)
    assert_close(A.WeightedExpectedImprovement(*arguments, 0.5, **options)(POINTS), ei.exp() / 2)


def test_a_posterior_transform_is_applied():
    model = freeze(gp(*data(m=2)))
    options = {"posterior_transform": ScalarizedPosteriorTransform(tensor([1.0, -2.0]))}
    ours = A.LogGeneralizedExpectedImprovement(model, 0.5, 1, **options)
    assert_close(ours(POINTS), LogExpectedImprovement(model, 0.5, **options)(POINTS))
    assert ours.fused_objective() is None


@pytest.mark.parametrize(
    ("cls", "values"),
    [
        (A.LogMGFI, [0.0, 0.5, 3.0]),
        (A.LogGeneralizedExpectedImprovement, [0, 1, 12]),
        (A.WeightedExpectedImprovement, [0.0, 0.5, 1.0]),
    ],
)
def test_a_tensor_parameter_scores_many_instances_in_one_call(cls, values):
    model = freeze(gp(X, Y))
    each = torch.stack([cls(model, 1.0, value)(POINTS) for value in values])
    assert_close(cls(model, 1.0, tensor(values).unsqueeze(-1))(POINTS), each)
    assert_close(cls(model, 1.0, tensor(values))(POINTS[:3]), each.diagonal())


def test_log_wei_refuses_weights_that_can_make_it_negative():
    with pytest.raises(ValueError, match="Use `WeightedExpectedImprovement`"):
        A.LogWeightedExpectedImprovement(gp(X, Y), 0.0, 0.6)


def test_a_subclass_with_its_own_forward_is_not_bypassed():
    class Penalised(A.LogMGFI):
        def forward(self, X):
            return super().forward(X) - X.sum((-1, -2))

    assert Penalised(freeze(gp(X, Y)), 0.0, 1.0).fused_objective() is None


@pytest.mark.parametrize("kind", [A.MGFI, A.LogMGFI, A.qLogMGFI])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_mgfi_warns_if_its_scale_is_left_out_and_the_outcomes_are_far_from_1(kind, unit):
    model = gp(X, unit * Y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        left_out = kind(model, unit * Y.max(), 1.0)
        for scale in (1, 1.0, "std", "range"):
            kind(model, unit * Y.max(), 1.0, scale=scale)
    about_scale = [own for own in caught if "`scale`" in str(own.message)]
    assert [own.filename for own in about_scale] == [__file__] * (unit != 1)
    assert left_out.scale == 1
