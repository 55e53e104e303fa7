import pytest


@pytest.fixture(autouse=True)
def without_compiled_kernel(monkeypatch):
    """qLogEHVI would compile C++ on its first use."""
    monkeypatch.setattr(
        "botorch.acquisition.multi_objective.logei._load_attempted", True, raising=False
    )


@pytest.fixture(autouse=True)
def with_fast_routes_for_small_calls(request, monkeypatch):
    """These tests are small to be quick, and would otherwise be left to BoTorch for that."""
    if request.module.__name__.endswith("test_small_calls"):
        return
    monkeypatch.setattr("botorch_ext.accel.drop_in.call.LEAST_SAVING", 0)
    monkeypatch.setattr("botorch_ext.accel.sampling.LEAST_CANDIDATES", 0)
    monkeypatch.setattr("botorch_ext.accel.hypervolume.LEAST_PRUNED", 0)
