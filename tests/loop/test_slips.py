"""The warning about a result that is far from what all the others predict."""

import warnings

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import InputDataWarning
from botorch.test_functions import ThreeHumpCamel

from botorch_ext import Categorical, Optimizer, Pool, Real
from tests.helpers import rand

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")

CUBE = [(0, 1)] * 3


def reaction_yield(X):
    return 80 - 60 * np.square(np.asarray(X) - 0.6).sum(-1)


def sheet(n=30):
    X = rand(n, 3).numpy()
    return X, reaction_yield(X) + np.random.default_rng(0).standard_normal(n)


def campaign(f, d, length, seed):
    """The optimizer after a noisy run. `f` gets the point and its row."""
    rng = np.random.default_rng(seed)
    optimizer = Optimizer([(0, 1)] * d, maximize=True, noisy=True, seed=seed)
    for row in range(length):
        x = optimizer.ask()[0].numpy()
        optimizer.tell(x, f(x, row) + rng.standard_normal())
    return optimizer


@pytest.mark.parametrize("call", [Optimizer.ask, Optimizer.result])
@pytest.mark.parametrize("unit", [1, -1e9, 1e-9])
def test_a_slip_is_named_once_and_kept_until_it_is_retracted(call, unit):
    X, y = sheet()
    y[7] += 300
    optimizer = Optimizer(CUBE, maximize=True, noisy=True)
    optimizer.tell([0.5] * 3, None)
    optimizer.tell(X, unit * y)
    with pytest.warns(InputDataWarning, match=r"row 8 .* has y = .*`retract\(8\)`") as seen:
        call(optimizer)
    assert len(seen) == 1 and seen[0].filename == __file__
    predicted = float(str(seen[0].message).split("about ")[1].split(". ")[0])
    assert predicted / unit == pytest.approx(reaction_yield(X[7]), abs=5)
    assert len(optimizer.result().Y) == 31
    optimizer.retract(8)
    assert abs(optimizer.result().fun / unit) < 85


@pytest.mark.parametrize(
    ("row", "slip"), [(3, lambda y: y + 300), (3, lambda y: y + 100), (20, lambda y: y / 10)]
)
def test_a_slip_during_a_run_is_found(row, slip):
    def f(x, at):
        return slip(reaction_yield(x)) if at == row else reaction_yield(x)

    with pytest.warns(InputDataWarning, match=rf"retract\({row}\)") as seen:
        campaign(f, 3, 24, seed=0)
    assert len(seen) == 1


def test_a_penalty_that_is_kept_is_not_reported_each_time_it_comes():
    X, y = sheet()
    optimizer = Optimizer(CUBE, maximize=True)
    optimizer.tell(X, np.r_[y[:-1], -1000])
    with pytest.warns(InputDataWarning, match="row 29"):
        optimizer.result()
    optimizer.tell([0.1, 0.9, 0.5], -1000)
    assert len(optimizer.result().Y) == 31


@pytest.mark.parametrize("height", [60, 300])
def test_a_real_narrow_peak_is_climbed_without_a_warning(height):
    def f(x, row):
        return reaction_yield(x) + height * np.exp(-np.square((x - 0.52) / 0.05).sum() / 2)

    assert campaign(f, 2, 30, seed=0).result().fun > 70 + 0.8 * height


def test_the_steep_wall_of_a_smooth_function_is_no_slip():
    X = np.vstack([0.8 * rand(25, 2).numpy(), [1, 1]])
    y = np.exp(8 * X.sum(1))
    assert y[-1] > 20 * y[:-1].max()
    optimizer = Optimizer([(0, 1)] * 2, maximize=False)
    optimizer.tell(X, y)
    assert optimizer.result().fun == y.min()


@pytest.mark.parametrize("seed", [0, 9])
def test_nor_is_the_first_result_on_a_wall_that_no_other_shows(seed):
    camel = ThreeHumpCamel()
    optimizer = Optimizer([(-2, 3)] * 2, maximize=False, seed=seed)
    for _ in range(10):
        X = optimizer.ask()
        optimizer.tell(X, camel(X))
    highest, second = optimizer.result().Y[:, 0].topk(2).values
    assert highest > 4.5 * second


def test_replicates_contradict_a_small_slip_unless_its_noise_is_known_to_be_large():
    X, y = sheet()
    X, y = np.vstack([X, X[[4, 4, 4]]]), np.r_[y, y[4] + 0.5, y[4] - 0.5, y[4] - 35]
    for last_variance, count in ((1, 1), (900, 0)):
        optimizer = Optimizer(CUBE, maximize=True)
        optimizer.tell(X, y, Yvar=[1] * 32 + [last_variance])
        with warnings.catch_warnings(record=True, action="always") as seen:
            optimizer.result()
        assert ["row 32" in str(warning.message) for warning in seen] == [True] * count


@pytest.mark.parametrize("as_pool", [False, True])
def test_the_outcome_is_named_in_a_mixed_space_with_gaps_and_after_resuming(as_pool, tmp_path):
    X, y = sheet()
    points = pd.DataFrame(X, columns=list("abc")).assign(lot=["x", "y"] * 15)
    space = dict.fromkeys("abc", Real(0, 1)) | {"lot": Categorical(["x", "y"])}
    space = Pool(points) if as_pool else space
    Y = np.column_stack([y, X[:, 0] - 0.5])
    Y[2, 1], Y[11, 1] = np.nan, 45
    options = {"maximize": True, "constraints": 1, "journal": tmp_path / "run"}
    with Optimizer(space, **options) as optimizer:
        optimizer.tell(points, Y)
    with pytest.warns(InputDataWarning, match="row 11 .* has c0 = 45,"):
        Optimizer(space, **options).result()


@pytest.mark.parametrize("y", [[1.0] * 11 + [9.0], [1e308, -1e308] * 6, [*range(11), 1e300]])
def test_constant_or_extreme_results_raise_nothing(y):
    optimizer = Optimizer(CUBE, maximize=True)
    optimizer.tell(rand(12, 3), y)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", InputDataWarning)
        assert optimizer.result().fun == max(y)
