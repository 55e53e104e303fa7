import itertools
import json
import math
import subprocess
import sys

import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.core.observation import ObservationFeatures
from ax.generators.torch.botorch_modular import acquisition as axs_acquisition
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.logei import qLogProbabilityOfFeasibility
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement

from botorch_ext.accel.report import Report, collecting
from botorch_ext.acquisition import qLogMGFI
from botorch_ext.integration.ax import generation_strategy
from botorch_ext.optim import explain

pytestmark = pytest.mark.filterwarnings("ignore")

X = RangeParameterConfig("x", (0, 1), "float")
Y = RangeParameterConfig("y", (0, 1), "float")
RATE = RangeParameterConfig("rate", (1e-4, 1), "float", scaling="log")
DEPTH = RangeParameterConfig("depth", (1, 40), "int")
FEW = RangeParameterConfig("depth", (1, 9), "int")
KIND = ChoiceParameterConfig("kind", ["a", "b", "c"], "str", is_ordered=False)


def outcomes(p):
    x = p.get("x", 0.3)
    y = p.get("y", 0.6)
    others = (
        (math.log10(p.get("rate", 0.01)) + 2) ** 2 / 10
        + (p.get("depth", 7) - 7) ** 2 / 1000
        + (p.get("kind", "b") != "b") / 5
    )
    return {
        "loss": math.sin(3 * (x - 0.3)) ** 2 + (y - 0.6) ** 2 + others,
        "gain": math.sin(2 * x) + y / 2 - others,
        "weight": x + math.cos(3 * y) / 2,
    }


def new_client(parameters=(X, Y), objective="-loss", limits=None, between=None, ours=True, **given):
    client = Client(random_seed=0)
    client.configure_experiment(list(parameters), parameter_constraints=between)
    client.configure_optimization(objective, limits)
    if ours:
        client.set_generation_strategy(generation_strategy(**{"seed": 0, **given}))
    else:
        client.configure_generation_strategy(initialization_random_seed=0, **given)
    return client


def advance(client, *batches, sem=None):
    """Ax answers the first request after its design with one trial."""
    asked = []
    for size in batches:
        for index, point in client.get_next_trials(size).items():
            names = client._experiment.metrics
            values = {name: outcomes(point)[name] for name in names}
            client.complete_trial(index, {n: (v, sem) if sem else v for n, v in values.items()})
            asked.append(point)
    return asked


def last_acquisition(client):
    return client._generation_strategy.adapter.generator._acquisition


def route(acqf, d=2):
    return explain(acqf, torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64), 1).route


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"limits": ["weight <= 0.3"], "between": ["x + y <= 1.1"]},
        {"objective": "-loss, gain"},
        {"objective": "-loss, gain", "limits": ["loss <= 0.6", "gain >= 0.5", "weight <= 0.9"]},
        {"parameters": [X, Y, KIND]},
        {"parameters": [X, RATE, DEPTH, KIND]},
        {"parameters": [FEW, KIND]},
    ],
    ids=["plain", "constrained", "front", "thresholds", "mixed", "alternating", "discrete"],
)
def test_the_point_is_as_good_as_axs_by_axs_own_criterion(case):
    ours, theirs = (new_client(**case, ours=o, initialization_budget=9) for o in (True, False))
    assert advance(ours, 9) == advance(theirs, 9)
    points = []
    for client in (ours, theirs):
        ((index, point),) = client.get_next_trials(1).items()
        points.append(client._experiment.trials[index].arm.parameters)
        if "between" in case:
            assert point["x"] + point["y"] <= 1.1 + 1e-6

    acqf = last_acquisition(theirs).acqf
    assert type(last_acquisition(ours).acqf) is type(acqf)
    with torch.no_grad():
        our_value, their_value = acqf(in_models_space(theirs, points).unsqueeze(1))
    assert our_value > their_value + math.log(0.9)


def in_models_space(client, points):
    adapter = client._generation_strategy.adapter
    rows = adapter.transform_observation_features([ObservationFeatures(dict(p)) for p in points])
    return rows.reshape(len(points), -1)


@pytest.mark.parametrize("objective", ["-loss", "-loss, gain"])
def test_axs_criteria_take_the_closed_form_with_known_noise_and_a_constraint(objective):
    client = new_client(objective=objective, limits=["weight <= 0.9"])
    advance(client, 5, 1, 2, sem=0.02)
    acqf = last_acquisition(client).acqf
    assert isinstance(acqf, qLogNoisyExpectedImprovement | qLogNoisyExpectedHypervolumeImprovement)
    assert route(acqf) == "closed form"


def test_a_whole_run_finds_the_optimum_of_log_integer_and_choice_parameters():
    asked = advance(new_client([X, RATE, DEPTH, KIND]), 5, 1, 4, 4, 4, 4)
    assert min(outcomes(point)["loss"] for point in asked) < 0.05
    assert all(type(point["depth"]) is int for point in asked)


@pytest.mark.parametrize("objective", ["-loss", "-loss, gain"])
def test_the_fit_and_the_search_are_ours_and_nothing_stays_patched(objective):
    client = new_client(objective=objective)
    with collecting(Report()) as report:
        advance(client, 5, 1)
    routes = {row.function: row.route for row in report.rows}
    routes.pop("qLogNoisyExpectedHypervolumeImprovement", None)
    assert routes == {"fit_gpytorch_mll": "fused", "optimize_acqf": "closed form"}
    assert all(row.route != "BoTorch" for row in report.rows if row.function in routes)
    assert "__wrapped__" not in vars(axs_acquisition.optimize_acqf)
    assert "custom_fit" not in vars(last_acquisition(client).acqf.model)


def test_pending_and_abandoned_trials_are_avoided():
    client = new_client()
    advance(client, 5, 1)
    first = client.get_next_trials(2)
    client.mark_trial_abandoned(min(first))
    points = [*first.values(), *client.get_next_trials(2).values()]
    pairs = itertools.combinations([list(point.values()) for point in points], 2)
    assert len(points) == 4
    assert min(math.dist(a, b) for a, b in pairs) > 1e-3


def test_fixed_parameters_are_held():
    client = new_client()
    advance(client, 5, 1)
    assert [p["y"] for p in client.get_next_trials(2, {"y": 0.25}).values()] == [0.25, 0.25]


def test_with_nothing_feasible_ax_still_looks_for_feasibility():
    weights = []
    for ours in (False, True):
        client = new_client(limits=["weight <= -0.45"], ours=ours)
        *_, point = advance(client, 5, 1)
        assert type(last_acquisition(client).acqf) is qLogProbabilityOfFeasibility
        weights.append(outcomes(point)["weight"])
    assert weights[1] == pytest.approx(weights[0], abs=0.01)


def test_options_for_axs_hypervolume_criterion_keep_that_criterion():
    client = new_client(objective="-loss, gain", botorch_acqf_options={"alpha": 0.001})
    advance(client, 5, 1)
    assert type(last_acquisition(client).acqf) is qLogNoisyExpectedHypervolumeImprovement


def test_it_takes_our_criteria_with_their_options():
    client = new_client(botorch_acqf_class=qLogMGFI, botorch_acqf_options={"t": 0.25})
    advance(client, 5, 1, 2)
    acqf = last_acquisition(client).acqf
    assert (type(acqf), float(acqf.t)) == (qLogMGFI, 0.25)


def test_the_seed_repeats_a_run_whatever_the_global_generator_holds():
    runs = []
    for global_seed in (1, 2):
        client = new_client()
        client._random_seed = global_seed
        runs.append(advance(client, 5, 1, 2))
    assert runs[0] == runs[1]


LOAD = """
import json, sys
import botorch_ext.integration.ax
from ax import Client
client = Client.load_from_json_file(sys.argv[1])
(point,) = client.get_next_trials(1).values()
name = type(client._generation_strategy.adapter.generator._acquisition).__name__
print(json.dumps([name, point]))
"""


def test_a_saved_client_goes_on_in_a_new_process(tmp_path):
    client = new_client(objective="-loss, gain")
    advance(client, 5, 1, 2)
    client.save_to_json_file(str(tmp_path / "client.json"))
    output = subprocess.check_output([sys.executable, "-c", LOAD, tmp_path / "client.json"])
    name, point = json.loads(output.splitlines()[-1])
    assert name == "DropInAcquisition"
    assert point == pytest.approx(advance(client, 1)[0], abs=1e-3)


def test_an_instance_in_place_of_a_class_is_refused():
    with pytest.raises(TypeError, match="must be a class"):
        generation_strategy(botorch_acqf_class="qLogMGFI")


@pytest.mark.parametrize(
    "option", ["batch_initial_conditions", "return_best_only", "inequality_constraints"]
)
def test_an_optimizer_option_that_ax_refuses_is_refused_in_its_words(option):
    client = new_client(initialization_budget=5)
    advance(client, 5, 1)
    acquisition = last_acquisition(client)
    with pytest.raises(ValueError, match=f"Argument {option} is not allowed"):
        acquisition.optimize(1, acquisition.search_space_digest, optimizer_options={option: None})


def test_a_trial_that_lacks_a_metric_still_informs_the_others():
    client = new_client(objective="-loss, gain", initialization_budget=6)
    advance(client, 6)
    point = {"x": 0.3, "y": 0.6}
    client.complete_trial(client.attach_trial(point), {"loss": outcomes(point)["loss"]})
    assert len(advance(client, 1, 2)) == 3
