from dataclasses import replace
from unittest import mock

import moocore
import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from botorch_ext import minimize, targeting
from botorch_ext.acquisition import (
    LogMultipliedExpectedImprovement,
    qLogMultipliedExpectedImprovement,
)
from botorch_ext.strategies import Targeted
from botorch_ext.strategies.targeted import FrontForecast
from botorch_ext.targeting import simulation
from botorch_ext.test_functions import P1
from tests.helpers import assert_close, data, gp, rand, tensor, unit_box

SQUARE = [(0, 1)] * 2


def run(f, budget, **options):
    return minimize(f, SQUARE, budget, **{"seed": 0, "n_init": 8, "progress": False, **options})


def arc(x):
    """The front is the unit quarter circle, at x₂ = 0.3."""
    return (1 + 2 * (x[1] - 0.3) ** 2) * np.array(
        [np.cos(x[0] * np.pi / 2), np.sin(x[0] * np.pi / 2)]
    )


def test_p1_is_the_papers():
    Y = P1()(rand(400_000, 2)).numpy()
    assert (Y <= [10, -23]).all(1).mean() == pytest.approx(0.009, abs=6e-4)
    assert moocore.hypervolume(Y, ref=[10, -23]) == pytest.approx(P1().max_hv, rel=0.01)


@pytest.mark.parametrize(("widen", "q", "share"), [(True, 1, 0.8), (True, 4, 0.7), (False, 1, 0.4)])
def test_it_reaches_the_target_on_p1(widen, q, share):
    result = run(
        lambda x: P1()(torch.from_numpy(x)), 20, q=q, target=[10, -23], strategy=Targeted(widen)
    )
    assert result.target_met and (result.fun <= [10, -23]).all()
    assert moocore.hypervolume(result.pareto_Y.numpy(), ref=[10, -23]) > share * 8.51


def test_with_no_target_it_finds_the_centre_whatever_the_units():
    result = run(lambda x: arc(x) * [1e6, 1e-6], 18)
    assert result.target_met is None
    # The ends of the front are never evaluated, so the centre is as good as the model is there.
    late = result.Y[-6:] / tensor([1e6, 1e-6])
    assert late.norm(dim=1).max() < 1.01 and (late - 0.5**0.5).abs().amax(1).min() < 0.01


def test_a_target_out_of_reach_leads_to_the_nearest_part_and_is_reported():
    result = run(arc, 20, target=[0.2, 0.8])
    assert result.target_met is False and "not met" in result.message
    # Where the line from the target to the Nadir, (1, 1), meets the circle.
    assert (result.Y[8:] - tensor([0.491, 0.873])).norm(dim=1).min() < 0.02


def test_it_stops_on_line_uncertainty_close_to_the_centre():
    result = run(arc, 60, n_init=25, strategy=Targeted(False, stop=True))
    assert len(result.Y) < 40 and "stopping rule" in result.message
    assert result.Y[-1].tolist() == pytest.approx([0.5**0.5] * 2, abs=0.02)


@pytest.mark.parametrize("q", [1, 3])
def test_constraints_hold_on_the_front_and_the_search_respects_them(q):
    result = run(
        lambda x: [*arc(x), 0.5 - x[1]],
        23,
        q=q,
        target=[0.9, 0.9],
        strategy=Targeted(constraints=1),
    )
    assert (
        result.target_met and (result.pareto_X[:, 1] >= 0.5).all() and result.pareto_Y.shape[1] == 2
    )
    assert result.pareto_Y.norm(dim=1).median() < 1.1


def test_one_objective_with_a_constraint_that_the_design_never_meets():
    def f(x):
        return [x.sum(), ((x - 0.7) ** 2).sum() - 0.05**2]

    result = run(f, 25, strategy=Targeted(constraints=1))
    assert (result.Y[:8, 1] > 0).all() and result.fun == pytest.approx(
        1.4 - 0.05 * 2**0.5, abs=0.01
    )


def test_a_constant_objective_leaves_the_others_to_be_optimised():
    result = run(lambda x: [3.0, *arc(x)], 18, target=[2.0, 0.75, 0.75])
    assert (result.fun[1:] <= 0.75).all() and result.target_met is False


def test_each_objective_has_its_own_direction():
    (X, Y), flip, target = data(m=2), tensor([1, -1]), tensor([1.5, 1.5])
    up = Targeted().propose(None, X, Y, unit_box(2), 2, target=target, seed=0)
    mixed = Targeted().propose(
        None, X, Y * flip, unit_box(2), 2, maximize=[True, False], target=target * flip, seed=0
    )
    assert_close(up, mixed)


@pytest.mark.parametrize(
    ("reference", "expected"),
    [([3.0, 1.0], [2.5, 2.5]), ([3.0, 3.0], [2.5, 2.5]), ([1.0, 1.0], [1.0, 1.0])],
    ids=["past it in one objective", "past it in both", "short of it"],
)
def test_the_reference_point_never_passes_an_unmet_target(reference, expected, monkeypatch):
    def propose(reference):
        monkeypatch.setattr(targeting, "moving_reference", lambda *_, **__: tensor(reference))
        return Targeted(widen=False).propose(model, X, Y, unit_box(2), target=[2.5, 2.5], seed=0)

    X, Y = data(m=2)
    model = gp(X, Y)
    acqf = LogMultipliedExpectedImprovement(model, expected)
    assert acqf(propose(reference)) >= acqf(rand(2000, 1, 2)).max()


def test_the_papers_batch_maximises_q_mei_jointly():
    X, Y = data(m=2)
    model = gp(X, Y)
    target = [1.7, 1.7]
    sampler = SobolQMCNormalSampler(torch.Size([8192]), seed=0)

    def propose(strategy):
        return strategy.propose(model, X, Y, unit_box(2), 2, target=target, seed=0)

    judge = qLogMultipliedExpectedImprovement(model, target, sampler=sampler)
    with mock.patch.object(targeting, "moving_reference", lambda *_, **__: tensor(target)):
        joint = propose(Targeted(widen=False))
        greedy = propose(Targeted(widen=False, joint=False))
    _, best = optimize_acqf(judge, unit_box(2), 2, 8, 128, options={"seed": 0})
    assert judge(joint) > best - 0.005
    assert judge(joint) > judge(greedy) + 0.01


def test_without_safeguards_the_reference_point_is_the_papers():
    X, Y = data(m=2)
    model = gp(X, Y)
    beyond_target = tensor([3.0, 1.0])
    strategy = Targeted(widen=False, safeguards=False)
    with (
        mock.patch.object(targeting, "moving_reference", return_value=beyond_target) as reference,
        mock.patch.object(simulation, "trim_simulated") as trim,
    ):
        point = strategy.propose(model, X, Y, unit_box(2), target=[2.5, 2.5], seed=0)
    trim.assert_not_called()
    assert reference.call_args.kwargs == {"scaled": False}
    acqf = LogMultipliedExpectedImprovement(model, beyond_target)
    assert acqf(point) >= acqf(rand(2000, 1, 2)).max()


def test_once_the_target_is_met_the_reference_point_stays_on_the_edge_of_its_region():
    forecast = FrontForecast(
        observed=tensor([[2.0, 1.5], [0.0, 4.9]]),
        simulated=[],
        ideal=tensor([3.0, 5.0]),
        nadir=tensor([0.0, 0.0]),
        target=tensor([1.0, 1.0]),
        ref_point=tensor([2.5, 4.0]),
    )
    assert forecast.anchored().tolist() == pytest.approx([1.25, 1.5])
    # An estimated Ideal may fall short of the target.
    assert replace(forecast, ideal=tensor([3.0, 0.5])).anchored()[1] == pytest.approx(1.5)


def test_the_papers_centre_is_the_plain_orthogonal_projection():
    outcome = tensor([[2.0, 0.8]])
    ideal = tensor([10.0, 1.0])
    centre = targeting.moving_reference(outcome, ideal, [0, 0], scaled=False)
    assert_close(centre, ideal * (outcome @ ideal) / (ideal @ ideal))
    assert_close(targeting.moving_reference(outcome, ideal, [0, 0]), ideal / 2)
