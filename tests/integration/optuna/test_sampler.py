import itertools
import math
import pickle
import subprocess
import sys

import moocore
import numpy as np
import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from botorch_ext import strategies
from botorch_ext.integration.optuna import Sampler
from botorch_ext.integration.optuna.storage import read_note, write_note
from botorch_ext.integration.optuna.trials import Trials


def bowl(trial):
    return (trial.suggest_float("x", 0, 1) - 0.3) ** 2 + (trial.suggest_float("y", 0, 1) - 0.6) ** 2


def two_objectives(trial):
    x = trial.suggest_float("x", 0, 1)
    return x, -(1 - x**0.5 + trial.suggest_float("y", 0, 1))


def run(objective, n, directions=("minimize",), catch=(), **options):
    study = optuna.create_study(sampler=Sampler(**{"seed": 0, **options}), directions=directions)
    study.optimize(objective, n, catch=catch)
    return study


def hypervolume(study):
    return moocore.hypervolume([[t.values[0], -t.values[1]] for t in study.trials], ref=[1.1, 1.1])


def points(trials):
    return np.array([list(trial.params.values()) for trial in trials])


def least_distance(trials):
    return min(math.dist(a, b) for a, b in itertools.combinations(points(trials), 2))


@pytest.mark.parametrize("sign", [1, -1])
def test_every_kind_of_distribution_is_optimised(sign):
    def objective(trial):
        return sign * (
            (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 4) ** 2
            + math.log(trial.suggest_int("width", 1, 1000, log=True) / 30) ** 2
            + (trial.suggest_int("depth", 2, 20, step=3) - 8) ** 2 / 10
            + 10 * (trial.suggest_float("drop", 0, 0.9, step=0.1) - 0.3) ** 2
            + 2 * (trial.suggest_categorical("unit", [None, "a", 1.5]) != "a")
            + trial.suggest_int("one", 0, 0)
        )

    study = run(objective, 45, ["minimize" if sign == 1 else "maximize"])
    assert abs(study.best_value) < 0.05
    assert [study.best_params[name] for name in ("depth", "drop", "unit")] == [8, 0.3, "a"]


EXTREMES = [
    IntDistribution(0, 2**63 - 1),
    IntDistribution(-(2**70), 2**70, step=7),
    IntDistribution(1, 2**64, log=True),
    IntDistribution(1, 2**39, log=True),
    IntDistribution(0, 2**53),
    IntDistribution(2**62, 2**62 + 9),
    IntDistribution(10**13, 10**13 + 3),
    FloatDistribution(0, 1, step=1e-15),
    FloatDistribution(1e15, 1e15 + 4, step=0.5),
    FloatDistribution(1e-300, 1e300, log=True),
    FloatDistribution(-1e300, 1e300),
    FloatDistribution(0, 1e-300),
    FloatDistribution(1, 1 + 3e-16),
    CategoricalDistribution([math.nan, None, True, "1", math.inf]),
]


@pytest.mark.parametrize("extreme", EXTREMES, ids=str)
def test_any_distribution_that_optuna_takes_gives_its_own_values(extreme):
    study = optuna.create_study(sampler=Sampler(seed=0))
    for _ in range(14):
        trial = study.ask({"x": FloatDistribution(0, 1), "other": extreme})
        study.tell(trial, (trial.params["x"] - 0.3) ** 2)
        value = trial.params["other"]
        if isinstance(extreme, IntDistribution):
            assert type(value) is int and (value - extreme.low) % extreme.step == 0
        if not isinstance(extreme, CategoricalDistribution):
            assert extreme.low <= value <= extreme.high
    assert study.best_value < 1e-3


def test_every_number_of_a_trial_is_kept_and_none_is_made_up():
    def trial(number, x, value=None, **constraints):
        state = TrialState.PRUNED if value is None else TrialState.COMPLETE
        made = optuna.trial.create_trial(
            state=state, value=value, params={"x": x}, distributions=space
        )
        for name, constraint in constraints.items():
            made.set_constraint(name, constraint)
        made.number = number
        return made

    space = {"x": FloatDistribution(0, 1)}
    trials = [
        trial(0, 0.1, 1.0),
        trial(1, 0.2, 2.0, c=-1.0),
        trial(2, 0.3, c=5.0),
        trial(3, 0.4, math.inf, c=-2.0),
        trial(4, 0.5, 3.0),
        trial(5, 0.6),
    ]
    told = Trials(trials, space).history().trials
    assert [t.y for t in told] == [[1, None], [2, -1], [None, 5], [None, -2], [3, 0], None]
    assert [bool(t.reason) for t in told] == [0, 0, 1, 1, 0, 1]


def test_several_objectives_give_the_whole_front_or_the_target():
    directions = ["minimize", "maximize"]
    peer = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=0), directions=directions)
    peer.optimize(two_objectives, 20)
    assert hypervolume(run(two_objectives, 20, directions)) > hypervolume(peer)
    targeted = run(two_objectives, 20, directions, target=[0.4, -0.5]).trials[12:]
    assert all(t.values[0] <= 0.4 and t.values[1] >= -0.5 for t in targeted)


@pytest.mark.parametrize("by_function", [False, True])
def test_constraints_are_honoured(by_function):
    def violation(trial):
        return [0.5 - trial.params["x"]]

    def objective(trial):
        value = bowl(trial)
        if not by_function:
            trial.set_constraint("least x", *violation(trial))
        return value

    study = run(objective, 22, constraints_func=violation if by_function else None)
    assert study.best_params["x"] >= 0.5
    assert study.best_value == pytest.approx(0.04, abs=2e-3)


def test_the_rest_of_an_enqueued_trial_is_optimised_for_what_is_fixed():
    def valley(trial):
        return (trial.suggest_float("x", 0, 1) - trial.suggest_float("y", 0, 1)) ** 2

    study = run(valley, 20, strategy=strategies.SingleCriterion("mean"), n_startup_trials=20)
    for y in (0.2, 0.8):
        study.enqueue_trial({"y": y})
        study.optimize(valley, 1)
        assert study.trials[-1].params == {"x": pytest.approx(y, abs=0.07), "y": y}


@pytest.mark.parametrize("error", [optuna.TrialPruned, ArithmeticError, None])
def test_failed_and_pruned_trials_steer_the_search_away(error):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if x > 0.6 and error is None:
            return math.inf
        if x > 0.6:
            raise error
        return (x - 0.5) ** 2 / 10 - x / 100 + (trial.suggest_float("y", 0, 1) - 0.5) ** 2

    study = run(objective, 36, catch=(ArithmeticError,))
    assert sum(trial.params["x"] > 0.6 for trial in study.trials[6:]) <= 10
    assert study.best_value < 0


def conditional(trial):
    shared = (trial.suggest_float("shared", 0, 1) - 0.4) ** 2
    if trial.suggest_categorical("kind", ["tree", "net"]) == "tree":
        return shared + 0.2 + (trial.suggest_float("depth", 0, 1) - 0.5) ** 2
    rate = trial.suggest_float("rate", 0, 1)
    return shared + (rate - 0.7) ** 2 + (trial.suggest_float("decay", 0, 1) - 0.2) ** 2


@pytest.mark.parametrize("seed", [0, 1])
def test_a_conditional_parameter_is_optimised_by_the_model(seed):
    # Fifty random trials come this close less than once in a hundred studies.
    assert run(conditional, 50, seed=seed).best_value < 1e-3


def test_a_range_that_depends_on_another_parameter_is_optimised():
    def objective(trial):
        x = trial.suggest_float("x", 0.1, 1)
        return (x - 0.6) ** 2 + (trial.suggest_float("y", 0, x) - 0.5) ** 2

    assert run(objective, 30).best_value < 1e-4


def test_a_discrete_space_is_used_up_before_anything_is_repeated():
    study = run(lambda t: t.suggest_int("a", 0, 2) + t.suggest_int("b", 0, 2), 14)
    assert len(np.unique(points(study.trials[:9]), axis=0)) == 9
    assert all(trial.state == TrialState.COMPLETE for trial in study.trials)


def test_running_trials_count_as_pending_before_they_have_all_their_parameters():
    study = run(bowl, 6)
    trials = [study.ask() for _ in range(4)]
    for trial in trials:
        trial.suggest_float("x", 0, 1)
    for trial in trials:
        bowl(trial)
    assert least_distance(trials) > 1e-3


def test_threads_get_distinct_points():
    study = run(bowl, 6)
    study.optimize(bowl, 8, n_jobs=4)
    assert least_distance(study.trials) > 1e-6


def test_a_point_that_another_process_chose_meanwhile_is_not_taken():
    class Interrupted(strategies.SingleCriterion):
        def choose(self, step, q):
            if not rivals:
                rivals.append(other.ask())
                bowl(rivals[0])
            return super().choose(step, q)

    rivals = []
    storage = optuna.storages.InMemoryStorage()
    sampler = Sampler(seed=0, strategy=strategies.SingleCriterion())
    other = optuna.create_study(study_name="s", storage=storage, sampler=sampler)
    other.optimize(bowl, 7)
    study = optuna.load_study(
        study_name="s", storage=storage, sampler=Sampler(seed=0, strategy=Interrupted())
    )
    trial = study.ask()
    bowl(trial)
    assert least_distance([trial, *rivals]) > 5e-3


WORKER = """
import sys, optuna
from botorch_ext.integration.optuna import Sampler
study = optuna.load_study(study_name="s", storage=sys.argv[1], sampler=Sampler(seed=0))
study.optimize(lambda t: (t.suggest_float("x", 0, 1) - 0.3) ** 2 + t.suggest_float("y", 0, 1), 8)
"""


def test_processes_with_one_seed_share_a_database(tmp_path):
    url = f"sqlite:///{tmp_path}/study.db"
    study = optuna.create_study(study_name="s", storage=url)
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, url]) for _ in range(2)]
    assert [worker.wait() for worker in workers] == [0, 0]
    assert len(study.trials) == 16
    assert least_distance(study.trials) > 1e-7


@pytest.mark.parametrize("objective", [bowl, conditional])
def test_a_new_or_an_unpickled_sampler_goes_on_as_the_old_one_would(objective, tmp_path):
    expected = [trial.params for trial in run(objective, 14).trials]
    url = f"sqlite:///{tmp_path}/study.db"
    first = optuna.create_study(study_name="s", storage=url, sampler=Sampler(seed=0))
    first.optimize(objective, 10)
    for sampler in (Sampler(seed=0), pickle.loads(pickle.dumps(first.sampler))):
        optuna.load_study(study_name="s", storage=url, sampler=sampler).optimize(objective, 2)
    assert [trial.params for trial in first.trials] == expected
    assert run(objective, 1, seed=1).trials[0].params != expected[0]


def test_a_long_note_comes_back_from_a_database_and_a_shorter_one_replaces_it(tmp_path):
    study = optuna.create_study(storage=f"sqlite:///{tmp_path}/study.db")
    study.ask()
    for size in (500, 2):
        note = {"point": {f"é{j}": j / 7 for j in range(size)}, "model": None}
        write_note(study, study.trials[0], note)
        assert read_note(study.trials[0]) == note


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed"),
        ({"n_startup_trials": 1.5}, "n_startup_trials"),
        ({"strategy": strategies.Front}, "instance"),
        ({"target": [1, 2, 3]}, "target|maximize"),
        ({"strategy": strategies.Niching()}, "one objective"),
    ],
)
def test_bad_arguments_are_refused_before_any_evaluation(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(two_objectives, 1, ["minimize"] * 2, **options)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_proposal_that_a_dependent_range_rules_out_does_not_come_back(seed):
    def objective(trial):
        a = trial.suggest_float("a", 0, 1)
        return (trial.suggest_float("b", 0, a) - 0.3) ** 2 + (a - 0.5) ** 2

    study = run(objective, 24, seed=seed)
    assert len(np.unique(points(study.trials), axis=0)) >= 23 and study.best_value < 1e-5


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("is_enqueued", [False, True])
def test_an_imposed_parameter_is_a_context(is_enqueued):
    def objective(trial):
        is_worse = trial.suggest_categorical("lot", "AB") == "B"
        return (trial.suggest_float("x", 0, 1) - (0.7 if is_worse else 0.2)) ** 2 + is_worse

    study = optuna.create_study(sampler=Sampler(seed=0))
    for lot in "A" * 10 + "B" * 10:
        if is_enqueued:
            study.enqueue_trial({"lot": lot})
        else:
            study.sampler = optuna.samplers.PartialFixedSampler({"lot": lot}, Sampler(seed=0))
        study.optimize(objective, 1)
    assert min(trial.value for trial in study.trials[10:]) < 1 + 1e-4
