import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions import UnsupportedError
from botorch.utils.datasets import SupervisedDataset

from botorch_ext import acquisition as A
from tests.helpers import assert_close, data, gp, rand, run_python, tensor

NOT_SCALAR = ("PIEI", "StackedCriteria", "ClosedFormCriterion", "ImprovementCriterion")
SCALAR = [getattr(A, name) for name in A.__all__ if name not in NOT_SCALAR]


def is_for_fronts(cls):
    return "Multiplied" in cls.__name__ or cls is A.qLogHypervolumeGain


def build(cls, m=1, **options):
    X, Y = data(m=m)
    dataset = SupervisedDataset(X, Y, feature_names=["a", "b"], outcome_names=list("yz")[:m])
    options = {"training_data": dataset, "bounds": [(0.0, 1.0)] * 2, "X_pending": None, **options}
    return cls(**get_acqf_input_constructor(cls)(model=gp(X, Y), **options)), Y


@pytest.mark.parametrize("cls", SCALAR)
def test_every_scalar_criterion_can_be_built_from_data(cls):
    m = 2 if is_for_fronts(cls) else 1
    acqf, Y = build(cls, m, ref_point=tensor([0.0, 0.0]))
    assert acqf(rand(3, 1, 2)).shape == (3,)
    if hasattr(acqf, "best_f"):
        assert acqf.best_f == Y.max()
        assert build(cls, maximize=False)[0].best_f == Y.min()
    if hasattr(acqf, "scale"):
        assert_close(acqf.scale, Y.std())


def test_the_bar_is_the_best_feasible_value_and_constraints_are_kept():
    constraints = [lambda samples: samples[..., 1] + 0.5]
    objective = GenericMCObjective(lambda samples, X=None: samples[..., 0])
    acqf, Y = build(A.qLogMGFI, 2, objective=objective, constraints=constraints)
    assert acqf.best_f == Y[Y[:, 1] <= -0.5, 0].max()
    assert acqf.constraints is constraints


def test_weights_become_directions_for_analytic_mei():
    objective = WeightedMCMultiOutputObjective(tensor([-1.0, 1.0]), outcomes=[1, 0])
    acqf, _ = build(
        A.LogMultipliedExpectedImprovement, 2, objective=objective, ref_point=tensor([-0.5, 0.2])
    )
    assert (acqf.ref_point.tolist(), acqf.signs.tolist()) == ([0.2, 0.5], [1, -1])


@pytest.mark.parametrize("option", [{"constraints": [torch.sum]}, {"X_pending": rand(1, 2)}])
def test_what_an_analytic_form_cannot_honour_is_refused(option):
    with pytest.raises(UnsupportedError, match="qLogMGFI"):
        build(A.LogMGFI, **option)


def ax_client(cls, objective, evaluate, outcome_constraints=None):
    from ax.adapter.registry import Generators
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig
    from ax.generation_strategy.generation_node import GenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec

    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(n, (0.0, 1.0), "float") for n in "ab"])
    client.configure_optimization(objective, outcome_constraints)
    for a, b in rand(6, 2).tolist():
        client.complete_trial(client.attach_trial({"a": a, "b": b}), evaluate(a, b))
    search = {"optimizer_kwargs": {"num_restarts": 4, "raw_samples": 64}}
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={"botorch_acqf_class": cls},
        generator_gen_kwargs={"model_gen_options": search},
    )
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("ours", [spec])]))
    return client


def run_ax(cls, objective, evaluate, batches, q, outcome_constraints=None):
    client = ax_client(cls, objective, evaluate, outcome_constraints)
    results = []
    for _ in range(batches):
        for index, point in client.get_next_trials(q).items():
            results.append(evaluate(**point))
            client.complete_trial(index, results[-1])
    return results


@pytest.mark.parametrize(
    ("cls", "q"), [pytest.param(A.LogMGFI, 1, marks=pytest.mark.slow), (A.qLogMGFI, 2)]
)
def test_mgfi_drives_an_ax_experiment(cls, q):
    results = run_ax(cls, "-y", lambda a, b: {"y": (a - 0.3) ** 2 + (b - 0.6) ** 2}, 8 // q, q)
    assert min(result["y"] for result in results) < 3e-3


def test_q_mei_drives_an_ax_experiment_to_its_thresholds():
    def evaluate(a, b):
        return {"y": a**2 + (b - 0.5) ** 2, "z": -((a - 1) ** 2) - (b - 0.5) ** 2}

    thresholds = ["y <= 0.3", "z >= -0.3"]
    results = run_ax(A.qLogMultipliedExpectedImprovement, "-y, z", evaluate, 3, 2, thresholds)
    assert any(result["y"] <= 0.3 and result["z"] >= -0.3 for result in results)


def metrics(a, b):
    """One of the three is only tracked, so Ax's data have more outcomes than its model."""
    return {"c": a - 0.8, "y": a**2 + (b - 0.5) ** 2, "z": -((a - 1) ** 2) - (b - 0.5) ** 2}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cls", SCALAR)
def test_every_scalar_criterion_runs_in_ax_and_is_saved_and_loaded(cls, tmp_path):
    from ax.api.client import Client

    problem = ("z, -y", metrics, ["y <= 0.3", "z >= -0.3"])
    client = ax_client(cls, *(problem if is_for_fronts(cls) else ("-y", metrics)))
    for _ in range(2):
        ((index, point),) = client.get_next_trials(1).items()
        client.complete_trial(index, metrics(**point))
        client.save_to_json_file(str(tmp_path / "client.json"))
        client = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert cls.__name__ in (tmp_path / "client.json").read_text()
    if cls is not A.MultipliedqExpectedImprovement:
        assert client.summarize()["y"][-2:].min() < 0.35


@pytest.mark.filterwarnings("ignore")
def test_outcome_constraints_hold_in_ax_beside_a_tracked_metric():
    results = run_ax(A.qLogMGFI, "z", metrics, 2, 2, ["c <= 0"])
    assert max(result["z"] for result in results if result["c"] <= 0) > -0.07


def test_ax_may_be_imported_after_this_package_and_is_not_imported_by_it():
    done = run_python("""
        import sys
        import botorch_ext
        assert "torch" not in sys.modules
        botorch_ext.minimize, botorch_ext.accel.install
        assert not {"ax", "dask", "optuna", "pandas"} & set(sys.modules)
        from ax.storage.json_store.encoder import object_to_json
        print(object_to_json(botorch_ext.acquisition.qLogMGFI)["index"])
        assert not [f for f in sys.meta_path if "botorch_ext" in type(f).__module__]
    """)
    assert (done.returncode, done.stdout) == (0, "qLogMGFI\n"), done.stderr
