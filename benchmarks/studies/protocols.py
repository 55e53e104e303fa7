"""What each study compares, in its reduced form and in the paper's full protocol."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from benchmarks.studies.methods import AsynchronousHybrid, optuna_gp, stock_loop
from benchmarks.studies.problems import bbob
from botorch_ext import strategies as S
from botorch_ext.models import fit_gp
from botorch_ext.study import External, Method


@dataclass(frozen=True)
class Study:
    """`sizes` maps a problem's name and dimension to (initial design, budget, q).

    The report compares the first method, the one that the claim is about, with each other. It
    ranks the `controls` among the problems apart from the rest. If the problems are of several
    `kinds`, it gives each method's lag on each kind in place of ranks.
    """

    problems: list[str]
    runs: range
    sizes: Callable[[str, int], tuple[int, int, int]]
    methods: dict[str, Any]
    controls: tuple[str, ...] = ()
    kinds: dict[str, list[str]] = field(default_factory=dict)


# The defaults were settled, and the kinds were chosen, on nine other functions and other seeds.
KINDS = {
    "steep": ["Beale", "Himmelblau", "Dixon-Price 3", "Colville"],
    "smooth": ["f1/2", "f14/3", "f1/5", "Hartmann"],
    "rugged": ["Eggholder", "f21/3", "Shekel", "f15/4"],
}


def against_ei(full: bool, q: int) -> Study:
    """Where the methods of Wang (2018) beat EI, with their defaults and in the thesis's forms."""
    methods = {
        "EI": S.SingleCriterion("ei"),
        "MGFI": S.SingleCriterion("mgfi"),
        "GEI": S.SingleCriterion("gei"),
    }
    if q == 1:
        methods["WEI, w from 0.1 to 0.9"] = S.SingleCriterion("wei", S.Linear(0.1, 0.9))
        methods["MGFI without a margin"] = S.SingleCriterion("mgfi", margin=False)
    else:
        methods["niching"] = S.Niching()
        methods["PI-EI"] = S.PIEI()
    if full:
        methods["MGFI, the thesis's"] = S.SingleCriterion("mgfi", scale="range")
        methods["GEI, the thesis's"] = S.SingleCriterion("gei", S.Stepwise())
    problems = [name for names in KINDS.values() for name in names]
    runs = range(1, 1001 if full else 101)
    return Study(problems, runs, lambda _, d: (2 * d + 4, 8 * d + 16, q), methods, kinds=KINDS)


def mgfi(full: bool) -> Study:
    """Wang (2018), section 4.4, with outcomes scaled to their range as its author's library did.

    The reduced form refits the hyperparameters only when the data have grown by 5%.
    """

    def with_kernel(*arguments: Any, **options: Any) -> Method:
        strategy = S.SingleCriterion(*arguments, **options)
        if full:
            return Method(strategy, model_factory=partial(fit_gp, kernel="matern32"))
        return Method(strategy, kernel="matern32")

    methods = {
        "MGFI, exponential": with_kernel("mgfi", S.Exponential(), scale="range"),
        "MGFI, linear": with_kernel("mgfi", S.Linear(), scale="range"),
        "MGFI, our default": with_kernel("mgfi"),
        "EI": with_kernel("ei"),
        "EI by evolution": with_kernel("ei", search="evolution"),
    }
    if full:
        methods["MGFI, t = 1"] = with_kernel("mgfi", 1.0, scale="range")
        methods["MGFI, logarithmic"] = with_kernel("mgfi", S.Logarithmic(), scale="range")
        methods["MGFI, unscaled"] = with_kernel("mgfi", S.Exponential(), scale=1)
    runs = range(1, 31 if full else 5)
    return Study(bbob(range(15, 25), 10), runs, lambda _, d: (10 * d, 50 * d, 1), methods)


def niching(full: bool) -> Study:
    """Wang (2018), section 4.6, which gives no size for the design.

    The thesis expects niching to lose on log Hartmann. Its box for Rastrigin has the optimum in a
    corner, where any search that is clipped to the box lands exactly, so a shifted box is ranked.
    """
    controls = {"log Hartmann": 3, "Rastrigin, optimum in a corner": 6}
    peaks = {"M": 10, "Branin": 3, "Rastrigin": 6, "Himmelblau": 4, "Ackley": 9} | controls
    methods = {"niching": S.Niching(polish=False), "niching, our default": S.Niching()}
    methods |= {f"liar, {lie}": S.ConstantLiar(lie) for lie in ("min", "max", "mix")}

    def sizes(name: str, d: int) -> tuple[int, int, int]:
        return 5 * d, 5 * d + 10 * peaks[name], peaks[name]

    return Study(list(peaks), range(1, 101), sizes, methods, tuple(controls))


def moi(full: bool) -> Study:
    """Bischl et al. (2014), section 4, with its baselines by gradient and by evolution."""
    variants = [("mean_sigma", d, s) for d in ("nn", "nb", None) for s in ("first", "hv")]
    variants += [("ei", d, s) for d in ("nn", "nb") for s in ("first", "hv")]
    brood = 1 if full else None
    methods = {
        ", ".join(map(str, variant)): S.MOIMBO(*variant, brood=brood) for variant in variants
    }
    methods |= {
        "confidence bounds by evolution": S.MultiInstance(search="evolution"),
        "liar": S.ConstantLiar("min"),
        "liar by evolution": S.ConstantLiar("min", search="evolution"),
        "EGO": Method(S.SingleCriterion("ei"), q=1),
        "EGO by evolution": Method(S.SingleCriterion("ei", search="evolution"), q=1),
        "EGO on the mean by evolution": Method(S.SingleCriterion("mean", search="evolution"), q=1),
        "random": S.RandomSearch(),
    }
    problems = bbob(range(1, 25), *((5, 10) if full else (5,)))
    runs = range(1, 11 if full else 6)
    return Study(problems, runs, lambda _, d: (5 * d, 45 * d, 5), methods)


def hybrid(full: bool, workers: int) -> Study:
    """Rehbach et al. (2018), section 5, on its six test functions, at equal wall-clock time."""
    iterations = 50 if full else 30

    def on_few_cores(strategy: S.Strategy, cores: int) -> Method:
        return Method(strategy, q=cores, budget=workers + cores * iterations)

    methods = {
        "SMBO+EA": S.SMBOEA(),
        "SMBO+EA, asynchronous": AsynchronousHybrid(),
        "SMBO+EA, screened": S.SMBOEA(screened=True),
        "SMBO+LHS": S.SMBOEA("lhs"),
        "q-EI": S.SingleCriterion(),
        "portfolio": S.Portfolio(),
        "EA": S.Evolution(),
        "mean and EI, two cores": on_few_cores(S.SMBOEA(), 2),
        "mean, one core": on_few_cores(S.SingleCriterion("mean"), 1),
        "EI, one core": on_few_cores(S.SingleCriterion("ei"), 1),
        "EA, one core": on_few_cores(S.Evolution(), 1),
    }
    if full:
        methods["SMBO+EA, space filling"] = S.SMBOEA(space_filling=True)
        methods["SMBO+random"] = S.SMBOEA("random")
    problems = ["Rosenbrock", "Rastrigin 5", "Rastrigin 10", "Branin", "Hartmann", "Colville"]
    runs = range(1, 61 if full else 21)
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
    return Study(bbob(range(1, 25), 5), range(1, 16), lambda _, d: (5 * d, 20 * d, 5), methods)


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
    **{f"against_ei{q}": partial(against_ei, q=q) for q in (1, 4)},
    "mgfi": mgfi,
    "niching": niching,
    "moi": moi,
    **{f"hybrid{workers}": partial(hybrid, workers=workers) for workers in (3, 5, 10, 15)},
    "papers": papers,
    "default": default,
    "batches": batches,
    "boosting": boosting,
}
