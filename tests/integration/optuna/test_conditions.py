import itertools

import numpy as np
import optuna
import pytest

from botorch_ext import strategies
from botorch_ext.integration.optuna import Sampler
from botorch_ext.integration.optuna.distributions import all_distributions
from botorch_ext.integration.optuna.trials import Trials


def run(objective, n, sampler):
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n, catch=RuntimeError)
    return study


def nested(trial):
    trial.suggest_categorical("activation", ["relu", "tanh", "gelu"])
    if trial.suggest_categorical("optimiser", ["adam", "sgd", "rmsprop"]) != "adam":
        trial.suggest_float("momentum", 1e-3, 1, log=True)
        if trial.suggest_categorical("schedule", ["none", "step"]) == "step":
            trial.suggest_int("period", 1, 50, log=True)
    return 0.0


def layers(trial):
    trial.suggest_int("batch", 1, 1000)
    for i in range(trial.suggest_int("layers", 1, 4)):
        trial.suggest_int(f"units {i}", 4, 64, step=4)
    return 0.0


def two_conditions(trial):
    has_penalty = trial.suggest_categorical("penalty", [False, True])
    if trial.suggest_categorical("linear", [False, True]) and has_penalty:
        trial.suggest_float("strength", 0, 1)
    return 0.0


def failing_early(trial):
    if trial.suggest_categorical("kind", ["a", "b"]) == "a":
        if trial.number % 3 == 0:
            raise RuntimeError
        trial.suggest_float("x", 0, 1)
    return 0.0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("objective", [nested, layers, two_conditions, failing_early])
def test_the_conditions_that_are_found_predict_which_parameters_other_trials_have(objective, seed):
    trials = run(objective, 120, optuna.samplers.RandomSampler(seed)).trials
    distributions = all_distributions(trials)
    box = Trials(trials[:60], distributions).space.box
    later = Trials([t for t in trials[60:] if t.values], distributions)
    X = later.space.encode([trial.x for trial in later.history().trials])
    lacks = [[name not in t.params for name in distributions] for t in trials[60:] if t.values]
    assert box.is_inactive(X).tolist() == lacks
    assert box.holds(X).all()


@pytest.mark.parametrize("objective", [nested, layers, two_conditions])
def test_guesses_from_few_trials_never_contradict_them(objective):
    trials = run(objective, 12, optuna.samplers.RandomSampler(0)).trials
    for n in range(1, 13):
        distributions = all_distributions(trials[:n])
        seen = Trials(trials[:n], distributions)
        box = seen.space.box
        X = seen.space.encode([trial.x for trial in seen.history().trials])
        has = np.array([[name in t.params for name in distributions] for t in trials[:n]])
        assert not box.is_inactive(X).numpy()[has].any()
        sample = box.sample(64, np.random.default_rng(0))
        assert box.snap(sample).allclose(sample)


def test_a_parameter_that_was_added_later_is_not_conditional():
    def objective(trial):
        trial.suggest_categorical("kind", ["a", "b"])
        return trial.suggest_float("late", 0, 1) if trial.number >= 10 else 0.0

    trials = run(objective, 20, optuna.samplers.RandomSampler(0)).trials
    assert Trials(trials, all_distributions(trials)).space.box.switches is None


def test_a_discrete_conditional_space_is_used_up_before_a_trial_is_repeated():
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["plain", "one", "two"])
        if kind == "plain":
            return 0.5
        if kind == "one":
            return trial.suggest_int("a", 0, 3)
        return trial.suggest_int("b", 0, 1) + 0.1 * trial.suggest_int("c", 0, 2)

    trials = run(objective, 16, Sampler(seed=0)).trials
    assert Trials(trials, all_distributions(trials)).space.box.size == 1 + 4 + 2 * 3
    # A parameter is random when it first appears, and a branch's conditions are not yet known.
    assert len({tuple(t.params.items()) for t in trials[:13]}) == 11


def test_a_branch_without_parameters_can_be_enqueued_again_and_again():
    def objective(trial):
        if trial.suggest_categorical("kind", ["plain", "tuned"]) == "plain":
            return 0.1
        return trial.suggest_float("x", 0, 1)

    study = run(objective, 8, Sampler(seed=0))
    for _ in range(3):
        study.enqueue_trial({"kind": "plain"})
    study.optimize(objective, 8)
    assert [trial.value for trial in study.trials[8:11]] == [0.1] * 3
    assert study.best_value < 0.01


@pytest.mark.parametrize("seed", [0, 1])
def test_a_branch_that_needs_tuning_beats_one_that_is_good_at_once(seed):
    def objective(trial):
        shared = (trial.suggest_float("size", 0, 1) - 0.3) ** 2
        if trial.suggest_categorical("model", ["simple", "tunable"]) == "simple":
            return shared + 0.3
        a, b = (trial.suggest_float(name, 0, 1) for name in "ab")
        return shared + 12 * (a - 0.7) ** 2 + 3 * abs(b - 0.2)

    assert run(objective, 60, Sampler(seed=seed)).best_value < 0.1


def network(trial):
    layers = range(trial.suggest_int("n", 1, 3))
    units = [trial.suggest_int(f"u{i}", 4, 256, log=True) for i in layers]
    loss = sum((np.log(size) - 3) ** 2 - 0.5 for size in units)
    if trial.suggest_categorical("o", ["a", "b"]) == "b":
        loss += (trial.suggest_float("m", 0, len(layers)) - 0.5) ** 2 - 0.2
    return loss


def test_a_trust_region_may_span_several_numbers_of_layers():
    # Only three layers can go below −1.2.
    assert run(network, 50, Sampler(seed=0)).best_value < -1.4


@pytest.mark.parametrize("name", ["Niching", "MOIMBO", "SMBOEA", "Evolution", "RandomSearch"])
def test_other_strategies_search_a_conditional_space(name):
    study = run(network, 16, Sampler(seed=0, strategy=getattr(strategies, name)()))
    assert all(trial.value is not None for trial in study.trials)
    assert len({tuple(trial.params.items()) for trial in study.trials}) >= 14


def test_the_grid_of_a_conditional_space_holds_each_distinct_point_once():
    def objective(trial):
        for i in range(trial.suggest_int("layers", 0, 2)):
            trial.suggest_int(f"units {i}", 1, 3)
        return 0.0

    trials = run(objective, 40, optuna.samplers.RandomSampler(0)).trials
    space = Trials(trials, all_distributions(trials)).space
    rows = space.decode(space.box.sample(100, np.random.default_rng(0)))
    used = sorted(tuple(row[1 : 1 + int(row[0])]) for row in rows)
    assert used == sorted(u for n in range(3) for u in itertools.product([1, 2, 3], repeat=n))
