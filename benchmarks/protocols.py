"""What each study compares, in its reduced form and in the paper's full protocol."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks.methods import Method, optuna_gp, ours, stock_loop
from benchmarks.problems import bbob
from botorch_ext import strategies as S
from botorch_ext.models import fit_gp


@dataclass(frozen=True)
class Study:
    """`sizes` maps a problem's name and dimension to (initial design, budget, q).

    The report compares the first method, the one that the claim is about, with each other.
    """

    problems: list[str]
    runs: range
    sizes: Callable[[str, int], tuple[int, int, int]]
    methods: dict[str, Method]


def mgfi(full: bool) -> Study:
    def with_kernel(*criterion: object) -> Method:
        return ours(S.SingleCriterion(*criterion), model_factory=partial(fit_gp, kernel="matern32"))

    methods = {
        "MGFI, exponential": with_kernel("mgfi", S.Exponential()),
        "MGFI, linear": with_kernel("mgfi", S.Linear()),
        "MGFI, t = 1": with_kernel("mgfi", 1.0),
        "EI": with_kernel("ei"),
    }
    if full:
        return Study(
            bbob(range(15, 25), 2, 10), range(1, 31), lambda _, d: (10 * d, 50 * d, 1), methods
        )
    return Study(bbob(range(15, 25), 2), range(1, 6), lambda _, d: (10 * d, 35 * d, 1), methods)


def niching(full: bool) -> Study:
    peaks = {"log Hartmann": 3, "M": 10, "Branin": 3, "Rastrigin": 6, "Himmelblau": 4, "Ackley": 9}
    methods = {"niching": ours(S.Niching())}
    methods |= {f"liar, {lie}": ours(S.ConstantLiar(lie)) for lie in ("min", "max", "mix")}

    def sizes(name: str, d: int) -> tuple[int, int, int]:
        return 5 * d, 5 * d + 10 * peaks[name], peaks[name]

    return Study(list(peaks), range(1, 101 if full else 6), sizes, methods)


def moi(full: bool) -> Study:
    variants = [("mean_sigma", d, s) for d in ("nn", "nb", None) for s in ("first", "hv")]
    variants += [("ei", d, s) for d in ("nn", "nb") for s in ("first", "hv")]
    methods = {", ".join(map(str, variant)): ours(S.MOIMBO(*variant)) for variant in variants}
    methods |= {
        "confidence bounds": ours(S.MultiInstance()),
        "liar, min": ours(S.ConstantLiar("min")),
    }
    runs, more = (range(1, 11), 40) if full else (range(1, 2), 8)
    return Study(
        bbob(range(1, 25, 1 if full else 2), 5),
        runs,
        lambda _, d: (5 * d, (5 + more) * d, 5),
        methods,
    )


def hybrid(full: bool, workers: int) -> Study:
    methods = {
        "SMBO+EA": ours(S.SMBOEA()),
        "q-EI": ours(S.SingleCriterion()),
        "portfolio": ours(S.Portfolio()),
        "EA": ours(S.Evolution()),
    }
    problems = ["Rosenbrock", "Rastrigin 5", "Rastrigin 10", "Branin", "Hartmann", "Colville"]
    runs, iterations = (range(1, 31), 50) if full else (range(1, 4), 15)
    return Study(problems, runs, lambda *_: (workers, workers * (iterations + 1), workers), methods)


def _peers() -> dict[str, Method]:
    return {"default": ours(), "Optuna": optuna_gp, "BoTorch": stock_loop}


def default(full: bool) -> Study:
    """The default was tuned on instances from 101 up."""
    return Study(
        bbob(range(1, 25), 3, 5),
        range(1, 16 if full else 2),
        lambda _, d: (10, 15 * d, 1),
        _peers(),
    )


def batches(full: bool) -> Study:
    problems = bbob(range(1, 25), *((3, 5) if full else (3,)))
    return Study(problems, range(1, 16 if full else 2), lambda _, d: (10, 15 * d, 5), _peers())


def boosting(full: bool) -> Study:
    methods = _peers() | {"random": ours(S.RandomSearch())}
    return Study(["boosting"], range(1, 31 if full else 6), lambda *_: (10, 40, 1), methods)


STUDIES: dict[str, Callable[[bool], Study]] = {
    "mgfi": mgfi,
    "niching": niching,
    "moi": moi,
    "hybrid3": partial(hybrid, workers=3),
    "hybrid15": partial(hybrid, workers=15),
    "default": default,
    "batches": batches,
    "boosting": boosting,
}
