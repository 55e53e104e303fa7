"""A user's strategy, written through public names alone, and the problem that it is shown."""

import pytest
import torch
from torch.testing import assert_close

from botorch_ext import Optimizer, minimize
from botorch_ext.strategies import Problem, RandomSearch, Strategy, Targeted
from tests.helpers import rand, tensor, unit_box

X = rand(8, 2, seed=0)
Y = torch.stack([X[:, 0], X[:, 1], X.sum(1) - 1], 1)


class Watching(Strategy):
    most_objectives = 2
    constraints = 1

    def choose(self, step, q):
        self.step = step
        return step.X[:q]


def through_propose(strategy):
    return strategy.propose(None, X, Y, unit_box(2), 2, maximize=[True, False], target=[0.3, 0.4])


def through_the_optimizer(strategy):
    optimizer = Optimizer(unit_box(2), maximize=[True, False], target=[0.3, 0.4], strategy=strategy)
    optimizer.tell(X, Y)
    return optimizer.ask(2)


@pytest.mark.parametrize("ask", [through_propose, through_the_optimizer])
def test_the_data_the_model_and_the_target_are_all_maximised(ask):
    strategy = Watching()
    ask(strategy)
    step = strategy.step
    assert_close(step.Y, Y * tensor([1, -1, 1]))
    assert_close(step.model.posterior(X).mean, step.Y, atol=0.05, rtol=0)
    assert_close(step.problem.target, tensor([0.3, -0.4]))
    assert (step.problem.num_objectives, step.problem.num_constraints) == (2, 1)
    assert step.problem.maximize == [True, False]


@pytest.mark.parametrize("ask", [through_propose, through_the_optimizer])
def test_points_that_are_taken_are_replaced(ask):
    assert torch.cdist(ask(Watching()), X).min() > 0.01


def test_a_strategy_can_end_the_run():
    class Brief(RandomSearch):
        def choose(self, step, q):
            step.report.converged = step.iteration == 2
            return super().choose(step, q)

    result = minimize(sum, [(0, 1)], 20, n_init=3, strategy=Brief(), progress=False)
    assert len(result.Y) == 5


def test_the_old_and_the_new_name_of_choose_call_each_other():
    class Old(RandomSearch):
        def _propose(self, step, q):
            return super()._propose(step, q) / 2

    class New(Old):
        def choose(self, step, q):
            return super().choose(step, q) / 2

    def propose(strategy):
        return strategy.propose(None, X, Y[:, :1], unit_box(2), 3, seed=0)

    assert_close(propose(Old()), propose(RandomSearch()) / 2)
    assert_close(propose(New()), propose(RandomSearch()) / 4)


def test_a_missing_choose_is_named():
    with pytest.raises(NotImplementedError, match="must implement `choose"):
        Strategy().propose(None, X, Y[:, :1], unit_box(2))


def test_selecting_outcomes_keeps_their_meaning():
    problem = Targeted(constraints=2).define_problem(5, [True, False, False], [1, 2, 3])
    selected = problem.select([0, 2, 4])
    assert isinstance(selected, Problem)
    assert selected.maximize == [True, False]
    assert selected.num_constraints == 1
    assert selected.target.tolist() == [1, -3]
    assert selected.noise_free
