"""A fixed variable is a context: what was reached in another one is not the value to beat."""

import numpy as np
import pytest
import torch

from botorch_ext import Categorical, Linear, Optimizer, Pool, Real, strategies
from tests.helpers import rand, tensor

SPACE = {"x": Real(0, 1), "y": Real(0, 1), "lot": Categorical(["A", "B"])}
PEAKS = {"A": (0.3, 0.6), "B": (0.6, 0.35)}


def gap(point):
    x, y = PEAKS[point["lot"]]
    return 30 * ((point["x"] - x) ** 2 + (point["y"] - y) ** 2)


def quality(point):
    return 90 - gap(point) - 20 * (point["lot"] == "B")


class Watching(strategies.Strategy):
    def choose(self, step, q):
        self.step = step
        return step.box.sample(q, step.rng)


@pytest.mark.parametrize(
    ("strategy", "q"), [(None, 1), (None, 4), (strategies.ConstantLiar("max"), 2)]
)
def test_the_worse_lot_is_optimised_too(strategy, q):
    optimizer = Optimizer(SPACE, maximize=True, strategy=strategy, seed=0)
    for lot, size in [("A", 5)] * 2 + [("B", q)] * (20 // q):
        points = optimizer.ask(size, fixed={"lot": lot})
        optimizer.tell(points, list(map(quality, points)))
    best = optimizer.result(fixed={"lot": "B"})
    assert best.x["lot"] == "B" and best.fun == quality(best.x) and gap(best.x) < 0.05
    assert optimizer.result().x["lot"] == "A" and len(best.Y) == 30


def test_a_context_that_never_repeats_is_optimised_for():
    def miss(point):
        return 30 * (point["x"] - 0.2 - 0.5 * point["humidity"]) ** 2

    optimizer = Optimizer({"x": Real(0, 1), "humidity": Real(0, 1)}, maximize=True, seed=0)
    for humidity in np.random.default_rng(0).random(24):
        (point,) = optimizer.ask(fixed={"humidity": humidity})
        optimizer.tell(point, 90 - miss(point) - 20 * humidity)
    assert np.mean(list(map(miss, optimizer.result().X[-6:]))) < 0.1


@pytest.mark.parametrize("kind", ["box", "pool", "mixture"])
def test_in_a_new_context_the_value_to_beat_is_the_best_prediction_there(kind):
    grid = [{"x": x / 8, "h": h / 8, "rest": 2 - (x + h) / 8} for x in range(9) for h in range(9)]
    if kind == "box":
        grid = [{"x": point["x"], "h": point["h"]} for point in grid]
    space = Pool(grid) if kind == "pool" else dict.fromkeys(grid[0], Real(0, 2))
    total = [Linear(dict.fromkeys(grid[0], 1), 2, 2)] if kind == "mixture" else []
    strategy = Watching()
    optimizer = Optimizer(space, maximize=True, strategy=strategy, input_constraints=total)
    told = [point for point in grid[::2] if point["h"] != 0.5]
    optimizer.tell(told, [np.sin(3 * point["x"]) - 4 * point["h"] for point in told])
    optimizer.ask(fixed={"h": 0.5})
    X, _ = strategy.step.allowed
    assert strategy.step.box.holds(X).all()
    assert strategy.step.best.item() == pytest.approx(1 - 2, abs=0.1)


def test_equal_bounds_in_propose_are_a_context_too():
    X = torch.cat([rand(8, 1), tensor([[0], [1]]).repeat(4, 1)], 1)
    Y = X[:, :1] - 5 * X[:, 1:]
    strategy = Watching()
    strategy.propose(None, X, Y, tensor([[0, 1], [1, 1]]))
    assert strategy.step.best == Y[1::2].max()


@pytest.mark.parametrize("noisy", [False, True])
def test_the_result_under_fixed_values_has_their_own_front(noisy):
    optimizer = Optimizer(SPACE, maximize=[True, True], noisy=noisy)
    points = [{"x": x, "y": np.float32(0.1), "lot": lot} for lot in "AB" for x in (0.2, 0.5, 0.8)]
    optimizer.tell(points, [[p["x"] - (p["lot"] == "B"), -p["x"]] for p in points])
    front = optimizer.result(fixed={"lot": "B", "y": 0.1}).pareto_X
    assert [(point["x"], point["lot"]) for point in front] == [(0.2, "B"), (0.5, "B"), (0.8, "B")]
    nothing = optimizer.result(fixed={"y": 0.9})
    assert nothing.x is None and "0 results have the fixed values" in nothing.message
    with pytest.raises(ValueError, match="`fixed` must be a dict whose keys"):
        optimizer.result(fixed={"batch": "B"})
