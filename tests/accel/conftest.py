import pytest


@pytest.fixture(autouse=True)
def without_compiled_kernel(monkeypatch):
    """qLogEHVI would compile C++ on its first use."""
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True)
