from functools import partial

import numpy as np
import pytest
import torch
from botorch.test_functions import StyblinskiTang

from botorch_ext import Categorical, Optimizer, Real, minimize, study
from botorch_ext import strategies as S
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.numerics.outcomes.scaling import likeliest_offset
from tests.helpers import assert_close, data, gp, unit_box


def test_the_warp_undoes_an_exponential_and_leaves_a_smooth_outcome_alone():
    X, Y = data(60)
    refitted = RefittedGP(())
    refitted(X, Y, unit_box(2))
    whiten = partial(refitted.whiten, X, Y, unit_box(2))
    gaps = Y.max() - Y
    assert likeliest_offset(gaps, whiten) > 3 * gaps.max()
    assert 0.5 < likeliest_offset(gaps.expm1(), whiten) < 2


@pytest.mark.parametrize("q", [1, 4])
def test_the_local_model_resolves_what_one_model_cannot(q):
    def best(strategy):
        return minimize(
            lambda x: np.abs(x - 0.3).sum() ** 2,
            [(-5, 5)] * 2,
            44,
            q=q,
            strategy=strategy,
            seed=0,
            progress=False,
        ).fun

    assert best(None) < 0.1 * best(S.SingleCriterion())


@pytest.mark.parametrize("iteration", [0, 1])
def test_units_do_not_matter(iteration):
    X, Y = data(20)
    plain, scaled = (
        S.Auto().propose(None, X, Z, unit_box(2), iteration=iteration, seed=0)
        for Z in (Y, 1e-9 * (Y + 7))
    )
    assert_close(plain, scaled, 1e-3)


def test_with_the_users_model_it_is_greedy_q_ei():
    X, Y = data()
    batches = (
        s.propose(gp(X, Y), X, Y, unit_box(2), 3, seed=0) for s in (S.Auto(), S.SingleCriterion())
    )
    assert torch.equal(*batches)


def test_the_local_model_also_refines_beside_a_category():
    def f(p):
        return (abs(p["x"] - 0.3) + abs(p["y"] - 0.3)) ** 2 + 5 * (p["c"] != "b")

    space = {"x": Real(-5, 5), "y": Real(-5, 5), "c": Categorical(["a", "b", "c"])}
    ours, plain = (
        minimize(f, space, 50, strategy=strategy, seed=0, progress=False).fun
        for strategy in (None, S.SingleCriterion())
    )
    assert ours < 0.1 * plain


def test_under_noise_a_lucky_draw_does_not_hold_the_search():
    X = torch.linspace(0, 1, 41, dtype=torch.float64).unsqueeze(1)
    Y = -4 * (X - 0.7) ** 2
    Y[4] = 0.5
    optimizer = Optimizer([(0, 1)], maximize=True, seed=0)
    optimizer.tell(X, Y, Yvar=0.3)
    assert ((optimizer.ask(2) - 0.7).abs() < 0.31).all()


def test_under_noise_its_priors_help_to_find_the_best_basin_between_steep_walls():
    class WithPlainPriors(S.Auto):
        expects_multimodality = False

    methods = {"default": S.Auto(), "plain": WithPlainPriors()}
    problems = {"": StyblinskiTang(3, noise_std=2.0)}
    results = study.compare(methods, problems, 35, seeds=32, progress=False)
    regrets = results.summary().groupby("method").regret.mean()
    assert regrets["default"] < 0.85 * regrets["plain"]
