"""What each study compares, in its reduced form and in the paper's full protocol."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from benchmarks.studies.methods import optuna_gp, stock_loop
from benchmarks.studies.problems import bbob
from botorch_ext import strategies as S
from botorch_ext.models import fit_gp
from botorch_ext.study import External, Method


@dataclass(frozen=True)
class Study:
    """`sizes` maps a problem's name and dimension to (initial design, budget, q).

    The report compares the first method, the one that the claim is about, with each other. It
    ranks the `controls` among the problems apart from the rest.
    """

    problems: list[str]
    runs: range
    sizes: Callable[[str, int], tuple[int, int, int]]
    methods: dict[str, Any]
    controls: tuple[str, ...] = ()


def mgfi(full: bool) -> Study:
    """Wang (2018), section 4.4. The scale of 1 is the thesis's formula.

    The reduced form refits the hyperparameters only when the data have grown by 5%.
    """

    def with_kernel(*arguments: Any, **options: Any) -> Method:
        strategy = S.SingleCriterion(*arguments, **options)
        if full:
            return Method(strategy, model_factory=partial(fit_gp, kernel="matern32"))
        return Method(strategy, kernel="matern32")

    methods = {
        "MGFI, exponential": with_kernel("mgfi", S.Exponential(), scale=1),
        "MGFI, linear": with_kernel("mgfi", S.Linear(), scale=1),
        "MGFI, t = 1": with_kernel("mgfi", 1.0, scale=1),
        "MGFI, exponential, scaled": with_kernel("mgfi", S.Exponential()),
        "EI": with_kernel("ei"),
    }
    runs = range(1, 31 if full else 4)
    return Study(bbob(range(15, 25), 10), runs, lambda _, d: (10 * d, 50 * d, 1), methods)


def niching(full: bool) -> Study:
    """Wang (2018), section 4.6, which gives no size for the design.

    The thesis expects niching to lose on log Hartmann. Its box for Rastrigin has the optimum in a
    corner, where any search that is clipped to the box lands exactly, so a shifted box is ranked.
    """
    controls = {"log Hartmann": 3, "Rastrigin, optimum in a corner": 6}
    peaks = {"M": 10, "Branin": 3, "Rastrigin": 6, "Himmelblau": 4, "Ackley": 9} | controls
    methods = {"niching": S.Niching(polish=False), "niching, polished": S.Niching()}
    methods |= {f"liar, {lie}": S.ConstantLiar(lie) for lie in ("min", "max", "mix")}

    def sizes(name: str, d: int) -> tuple[int, int, int]:
        return 5 * d, 5 * d + 10 * peaks[name], peaks[name]

    return Study(list(peaks), range(1, 101 if full else 11), sizes, methods, tuple(controls))


def moi(full: bool) -> Study:
    """Bischl et al. (2014), section 4. Our EGO and liar maximise by gradient, not by an EA."""
    variants = [("mean_sigma", d, s) for d in ("nn", "nb", None) for s in ("first", "hv")]
    variants += [("ei", d, s) for d in ("nn", "nb") for s in ("first", "hv")]
    brood = 1 if full else None
    methods = {
        ", ".join(map(str, variant)): S.MOIMBO(*variant, brood=brood) for variant in variants
    }
    methods |= {
        "confidence bounds": S.MultiInstance(),
        "liar, min": S.ConstantLiar("min"),
        "EGO": Method(S.SingleCriterion("ei"), q=1),
        "EGO on the mean": Method(S.SingleCriterion("mean"), q=1),
        "random": S.RandomSearch(),
    }
    problems = bbob(range(1, 25), 5, 10) if full else bbob(range(1, 25, 2), 5)
    runs = range(1, 11 if full else 2)
    return Study(problems, runs, lambda _, d: (5 * d, 45 * d, 5), methods)


def hybrid(full: bool, workers: int) -> Study:
    """Rehbach et al. (2018), section 5: its synchronous methods, on its six test functions."""
    methods = {
        "SMBO+EA": S.SMBOEA(),
        "SMBO+LHS": S.SMBOEA("lhs"),
        "q-EI": S.SingleCriterion(),
        "portfolio": S.Portfolio(),
        "EA": S.Evolution(),
    }
    if full:
        methods["SMBO+EA, space filling"] = S.SMBOEA(space_filling=True)
        methods["SMBO+random"] = S.SMBOEA("random")
    problems = ["Rosenbrock", "Rastrigin 5", "Rastrigin 10", "Branin", "Hartmann", "Colville"]
    runs = range(1, 61 if full else 5)
    iterations = 50 if full else 20
    return Study(problems, runs, lambda *_: (workers, workers * (iterations + 1), workers), methods)


def papers(full: bool) -> Study:
    """The default among the papers' batch methods, each with its default arguments."""
    methods = {
        "default": S.Auto(),
        "q-EI": S.SingleCriterion(),
        "cooled q-MGFI": S.SingleCriterion("mgfi"),
        "constant liar": S.ConstantLiar(),
        "confidence bounds": S.MultiInstance(),
        "niching": S.Niching(),
        "PI-EI": S.PIEI(),
        "MOI-MBO": S.MOIMBO(),
        "SMBO+EA": S.SMBOEA(),
        "random": S.RandomSearch(),
    }
    runs = range(1, 16 if full else 3)
    return Study(bbob(range(1, 25), 5), runs, lambda _, d: (5 * d, 20 * d, 5), methods)


def _peers() -> dict[str, Any]:
    return {"default": S.Auto(), "Optuna": External(optuna_gp), "BoTorch": External(stock_loop)}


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
    methods = _peers() | {"random": S.RandomSearch()}
    return Study(["boosting"], range(1, 31 if full else 6), lambda *_: (10, 40, 1), methods)


STUDIES: dict[str, Callable[[bool], Study]] = {
    "mgfi": mgfi,
    "niching": niching,
    "moi": moi,
    **{f"hybrid{workers}": partial(hybrid, workers=workers) for workers in (3, 5, 10, 15)},
    "papers": papers,
    "default": default,
    "batches": batches,
    "boosting": boosting,
}
