"""The cases that Optuna publishes for the authors of samplers."""

from functools import partial

import pytest
from optuna.testing import pytest_samplers

from botorch_ext.integration.optuna import Sampler


class TestSampler(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return partial(Sampler, n_startup_trials=0)
