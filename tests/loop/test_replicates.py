"""Many results at few points."""

import numpy as np
import pytest

from botorch_ext import Integer, Optimizer


@pytest.mark.parametrize("noisy", [False, True])
def test_the_limit_counts_distinct_points(noisy):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((25, 2)), 200, 0)
    Y = -((X - 0.5) ** 2).sum(1) + 0.05 * rng.standard_normal(len(X))
    optimizer = Optimizer([(0, 1)] * 2, maximize=True, noisy=noisy, seed=0)
    optimizer.tell(X, Y)
    assert len(optimizer.ask(4)) == 4 and len(optimizer.result().Y) == 5000
    mean, std = optimizer.predict(X[::200])
    assert (mean[:, 0].numpy() + ((X[::200] - 0.5) ** 2).sum(1)).std() < 0.005 and std.max() < 0.005


def test_a_small_noisy_space_takes_any_budget():
    assert Optimizer({"k": Integer(0, 9)}, maximize=True, noisy=True, budget=10**5).ask()
