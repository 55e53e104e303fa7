"""Each private or optional attribute that `botorch_ext._botorch` reads is still where it was."""

import pytest
import torch
from botorch.acquisition import (
    ExpectedImprovement,
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PriorGuidedAcquisitionFunction,
    ProximalAcquisitionFunction,
    qLogExpectedImprovement,
)
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Normalize, Standardize
from gpytorch.distributions import MultitaskMultivariateNormal
from torch.testing import assert_close

from botorch_ext import _botorch  # noqa: PLC2701
from tests.helpers import rand, tensor

X = 10 * rand(8, 3, seed=0)
Y = rand(8, 1, seed=1)


def normalized_gp():
    return SingleTaskGP(X, Y, input_transform=Normalize(3))


def test_a_log_criterion_says_so():
    assert _botorch.is_log(LogExpectedImprovement(normalized_gp(), 0.0))
    assert not _botorch.is_log(ExpectedImprovement(normalized_gp(), 0.0))
    assert not _botorch.is_log(torch.sin)


def test_pending_points_are_found_where_there_are_any():
    acqf = qLogExpectedImprovement(normalized_gp(), 0.0, X_pending=X[:2])
    assert_close(_botorch.own_pending_points(acqf), X[:2])
    assert _botorch.own_pending_points(LogExpectedImprovement(normalized_gp(), 0.0)) is None


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: FixedFeatureAcquisitionFunction(inner, 3, [1], [0.5]),
        lambda inner: ProximalAcquisitionFunction(inner, tensor([1, 1, 1])),
        lambda inner: PriorGuidedAcquisitionFunction(inner, torch.nn.Identity(), log=True),
        lambda inner: PenalizedAcquisitionFunction(inner, L2Penalty(X[:1]), 1.0),
    ],
)
def test_a_wrapper_leads_to_its_criterion_and_model(wrap):
    inner = LogExpectedImprovement(normalized_gp(), 0.0)
    assert _botorch.innermost(wrap(inner)) is inner
    assert _botorch.model_of(wrap(inner)) is inner.model


def test_the_fixed_feature_wrapper_shows_its_columns():
    inner = LogExpectedImprovement(normalized_gp(), 0.0)
    wrapper = FixedFeatureAcquisitionFunction(inner, 3, [1], [0.5])
    assert _botorch.free_columns(wrapper) == [0, 2]
    assert_close(_botorch.with_fixed_columns(wrapper, tensor([[1, 2]])), tensor([[1, 0.5, 2]]))


def test_an_objective_names_the_outputs_that_it_picks():
    objective = IdentityMCMultiOutputObjective(outcomes=[2, 0])
    assert _botorch.selected_outputs(objective).tolist() == [2, 0]


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_hooks_are_seen(register):
    module = torch.nn.Identity()
    assert not _botorch.has_hooks(module)
    getattr(module, register)(print)
    assert _botorch.has_hooks(module)


def test_writing_to_a_tensor_changes_its_version():
    values = torch.zeros(2)
    before = _botorch.version_of(values)
    values[0] = 1
    assert _botorch.version_of(values) != before


@pytest.mark.parametrize("training", [True, False])
def test_training_inputs_are_in_the_users_units_in_either_mode(training):
    model = normalized_gp().train(training)
    assert _botorch.has_transformed_inputs(model) == (not training)
    assert_close(_botorch.training_inputs(model), X)
    assert_close(_botorch.training_inputs(ModelListGP(model, model)), X)


def test_a_model_may_have_no_inputs_transforms_or_batch_shape():
    model = GenericDeterministicModel(torch.sin)
    assert _botorch.training_inputs(model) is None
    assert _botorch.input_transform_of(model) is None
    assert _botorch.outcome_transform_of(model) is None
    assert _botorch.batch_shape(model) == ()


def test_transforms_show_what_they_act_on():
    model = SingleTaskGP(X, Y, input_transform=Normalize(3, indices=[0, 2]))
    assert _botorch.transformed_columns(_botorch.input_transform_of(model)).tolist() == [0, 2]
    assert _botorch.standardizes_every_output(_botorch.outcome_transform_of(model))
    assert not _botorch.standardizes_every_output(Standardize(2, outputs=[0]))


def test_a_multitask_model_shows_its_task_column_and_outputs():
    tasks = tensor([[2], [5]]).repeat(4, 1)
    model = MultiTaskGP(torch.cat([X / 10, tasks], 1), Y, task_feature=-1, output_tasks=[5])
    assert _botorch.task_layout(model) == (3, [5])
    assert _botorch.task_layout(normalized_gp()) is None


def test_a_subclass_that_predicts_differently_is_told_apart():
    class Renamed(SingleTaskGP):
        pass

    class Shifted(SingleTaskGP):
        def forward(self, x):
            return super().forward(x + 1)

    assert _botorch.predicts_as(Renamed(X, Y), SingleTaskGP)
    assert not _botorch.predicts_as(Shifted(X, Y), SingleTaskGP)
    assert not _botorch.predicts_as(Renamed(X, Y), MultiTaskGP)


@pytest.mark.parametrize("interleaved", [True, False])
def test_the_order_of_a_covariance_is_known(interleaved):
    normal = MultitaskMultivariateNormal(torch.zeros(3, 2), torch.eye(6), interleaved=interleaved)
    assert _botorch.is_by_output(normal) == (not interleaved)
