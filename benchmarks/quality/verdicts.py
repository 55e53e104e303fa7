"""How often the stopping rule is right, and how often a clean result is taken for a slip."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from benchmarks.common import run_sections, table
from benchmarks.quality.campaigns import Function, random_function, regret_in_unit_cube
from botorch_ext import Optimizer, Pool, minimize
from botorch_ext.numerics.sampling import sobol

_STOPPING_SEEDS = range(100, 130)
_STOPPING_BUDGET = 150
_SLIP_SEEDS = range(100, 140)
_SLIP_BUDGET = 40
_POOL_SIZE = 1000


@dataclass(frozen=True)
class Case:
    """A function to minimise in the unit cube, from a seed to its regret and its dimension."""

    make: Callable[[int], tuple[Function, int]]
    noise: float = 0.0
    tolerance: float | None = None
    is_pool: bool = False


def _named(name: str) -> Callable[[int], tuple[Function, int]]:
    return lambda seed: regret_in_unit_cube(name)


def _gp_draw(d: int, lengthscale: float, seed: int) -> tuple[Function, int]:
    rng = np.random.default_rng([seed, 3])
    f = random_function(d, rng, lengthscale)
    X = sobol(2**14, d, rng)
    least = min(optimize.minimize(f, x, bounds=[(0, 1)] * d).fun for x in X[f(X).argsort()[:30]])
    return lambda X: f(X) - least, d


def _gramacy_lee(seed: int) -> tuple[Function, int]:
    def regret(unit: np.ndarray) -> np.ndarray:
        x = 0.5 + 2 * unit[..., 0]
        return np.sin(10 * np.pi * x) / (2 * x) + (x - 1) ** 4 + 0.869011

    return regret, 1


def _yield(peak: float, width: float, seed: int) -> tuple[Function, int]:
    """The loss from a smooth yield with a range of about 40, and from a narrow peak on it."""
    centre = np.random.default_rng([seed, 3]).uniform(0.2, 0.8, 2)

    def loss(X: np.ndarray) -> np.ndarray:
        bump = np.exp(-np.square((X - centre) / width).sum(-1) / 2)
        return 60 * np.square(X - 0.6).sum(-1) - 80 - peak * bump

    return loss, 2


STOPPING = {
    "Branin": Case(_named("Branin"), tolerance=0.1),
    "Hartmann 3": Case(_named("Hartmann 3"), tolerance=0.05),
    "Hartmann 6": Case(_named("Hartmann 6"), tolerance=0.1),
    "three-hump camel": Case(_named("three-hump camel"), tolerance=0.1),
    "Gramacy and Lee's, 1-D": Case(_gramacy_lee, tolerance=0.05),
    "rugged GP draws, 1-D": Case(partial(_gp_draw, 1, 0.04), tolerance=0.05),
    "rugged GP draws, 2-D": Case(partial(_gp_draw, 2, 0.15), tolerance=0.05),
    "GP draws, 3-D": Case(partial(_gp_draw, 3, 0.35), tolerance=0.1),
    "the same on a pool": Case(partial(_gp_draw, 3, 0.35), tolerance=0.1, is_pool=True),
    "GP draws, 2-D, noise 0.1": Case(partial(_gp_draw, 2, 0.3), noise=0.1, tolerance=0.2),
}


def _stopped_run(case: Case, seed: int) -> tuple[bool, bool, int]:
    """Whether the run stopped, whether its result is within the tolerance, and its length."""
    regret, d = case.make(seed)
    rng = np.random.default_rng([seed, 4])
    rows = rng.random((_POOL_SIZE, d))
    least = regret(rows).min() if case.is_pool else 0.0
    result = minimize(
        lambda x: regret(x) + case.noise * rng.standard_normal(),
        Pool(rows) if case.is_pool else [(0, 1)] * d,
        _STOPPING_BUDGET,
        noisy=case.noise > 0,
        tolerance=case.tolerance,
        seed=seed,
        progress=False,
    )
    is_right = regret(result.x) - least <= case.tolerance
    return "tolerance" in result.message, bool(is_right), len(result.Y)


def stopping() -> None:
    def row(name: str, tolerance: float | str, runs: np.ndarray) -> list[str | float]:
        has_stopped, is_right, lengths = runs.T
        stopped = has_stopped > 0
        median = np.median(lengths[stopped]) if stopped.any() else "-"
        saved = 1 - lengths.mean() / _STOPPING_BUDGET
        counts = f"{stopped.sum()} of {len(runs)}", is_right[stopped].sum()
        return [name, tolerance, *counts, median, f"{saved:.0%}"]

    def rows() -> Iterator[list[str | float]]:
        all_runs = []
        for name, case in STOPPING.items():
            all_runs.append(np.array([_stopped_run(case, seed) for seed in _STOPPING_SEEDS]))
            yield row(name, case.tolerance, all_runs[-1])
        yield row("all", "", np.concatenate(all_runs))

    header = ["problem", "tolerance", "stopped", "of those right", "median stop", "budget saved"]
    table("The stopping rule", header, rows())


SMOOTH = Case(partial(_yield, 0, 1), noise=1.0)
CLEAN = {
    "a smooth yield": SMOOTH,
    "with a peak of 40, width 0.05": Case(partial(_yield, 40, 0.05), noise=1.0),
    "with a peak of 120, width 0.03": Case(partial(_yield, 120, 0.03), noise=1.0),
    "with a peak of 300, width 0.05": Case(partial(_yield, 300, 0.05), noise=1.0),
    "Branin": Case(_named("Branin")),
    "three-hump camel": Case(_named("three-hump camel")),
    "Dixon-Price 2": Case(_named("Dixon-Price 2")),
    "Hartmann 6, noise 0.05": Case(_named("Hartmann 6"), noise=0.05),
    "rugged GP draws, 2-D": Case(partial(_gp_draw, 2, 0.15)),
}
# The loss is the negated yield.
SLIPS: dict[str, Callable[[float], float]] = {
    "300 too high": lambda loss: loss - 300,
    "ten times the yield": lambda loss: loss * 10,
    "60 too high": lambda loss: loss - 60,
    "a tenth of the yield": lambda loss: loss / 10,
    "20 too low": lambda loss: loss + 20,
}


def _is_warned(
    case: Case, seed: int, slip: Callable[[float], float] | None = None, looks_often: bool = False
) -> bool:
    """Whether a run gets the warning; with a slip in a random row, whether it names that row."""
    loss, d = case.make(seed)
    rng = np.random.default_rng([seed, 4])
    mistyped = rng.integers(_SLIP_BUDGET)
    optimizer = Optimizer([(0, 1)] * d, maximize=False, noisy=case.noise > 0, seed=seed)
    with warnings.catch_warnings(record=True, action="always") as seen:
        for row in range(_SLIP_BUDGET):
            x = optimizer.ask()[0].numpy()
            y = loss(x) + case.noise * rng.standard_normal()
            optimizer.tell(x, slip(y) if slip and row == mistyped else y)
            if looks_often:
                optimizer.result()
        optimizer.result()
    wanted = f"retract({mistyped})" if slip else "retract("
    return any(wanted in str(warning.message) for warning in seen)


def slips() -> None:
    def count(case: Case, **options: object) -> int:
        return sum(_is_warned(case, seed, **options) for seed in _SLIP_SEEDS)

    title = f"Runs of {len(_SLIP_SEEDS)} with the warning"
    header = ["clean data", "result() at the end", "result() after each tell"]
    table(title, header, ([k, count(c), count(c, looks_often=True)] for k, c in CLEAN.items()))
    rows = ([name, count(SMOOTH, slip=slip)] for name, slip in SLIPS.items())
    table(title, ["one slip in the smooth yield", "found"], rows)


if __name__ == "__main__":
    run_sections(__doc__, stopping, slips)
