"""Each kind of comparison: its problems, its methods and its seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benchmarks.quality import laboratory, problems
from benchmarks.quality.problems import Experiment


@dataclass(frozen=True, kw_only=True)
class Kind:
    """One table.

    Attributes:
        make: From the name of a problem and a seed to the experiment.
        tuning: Other problems, on which the methods were settled.
        figures: What each of a run's figures is, if it has several.
        by_mean: Whether a cell has the mean and its standard error. Else it has the median.
    """

    make: Callable[[str, int], Experiment]
    reported: Sequence[str]
    tuning: Sequence[str] = ()
    methods: Sequence[str]
    seeds: range
    figures: Sequence[str] = ("",)
    by_mean: bool = True


KINDS = {
    "front": Kind(
        make=problems.front,
        reported=["RE21", "RE23", "RE33", "RE34", "RE37", "RE41"],
        tuning=["RE22", "RE24", "RE32", "RE35"],
        methods=["ours", "our sampler", "Optuna", "random"],
        # The peer takes minutes for a front.
        seeds=range(100, 105),
        by_mean=False,
    ),
    "noise": Kind(
        make=problems.noisy,
        reported=["f1/5", "f7/3", "f14/4", "f17/3", "f21/3", "Hartmann"],
        tuning=["f3/3", "f9/3", "f13/3", "f22/4"],
        methods=["ours", "our sampler", "Optuna", "PyBADS", "random"],
        seeds=range(100, 110),
        by_mean=False,
    ),
    "mixed": Kind(
        make=problems.mixed,
        reported=[
            "ColumnBuckling",
            "EulerBeamMixed",
            "CoCaBOFunc3C",
            "HartmannCat",
            "Rosenbrock5Mixed",
            "StyblinskiTangMixed",
        ],
        tuning=[
            "BraninCategorical",
            "CoCaBOFunc2C",
            "MixedAckley",
            "Ackley5Mixed",
            "GoldsteinLVGP",
        ],
        methods=["ours", "our sampler", "Optuna", "random"],
        seeds=range(100, 110),
        by_mean=False,
    ),
    "failures": Kind(
        make=problems.failing,
        reported=["by chance/4", "near/4", "before/2", "before/4"],
        methods=["ours", "TPE"],
        seeds=range(100, 120),
        figures=["log10 regret", "failures"],
    ),
    "pools": Kind(
        make=laboratory.pool,
        reported=["silver_nanoparticles", "crossed_barrel"],
        methods=["ours", "BoTorch", "random"],
        seeds=range(100, 120),
        figures=["after 50", "after 100"],
    ),
    "descriptors": Kind(
        make=laboratory.described,
        reported=["1 x 30", "2 x 12"],
        tuning=["1 x 20", "3 x 8"],
        methods=["ours", "informative descriptors", "useless descriptors"],
        seeds=range(100, 120),
        figures=["after 20", "after 40"],
    ),
    "long": Kind(
        make=problems.long_run,
        reported=[
            "f9/10 in 1000",
            "f21/10 in 5000",
            "f6/20 in 2000",
            "f19/30 in 1000",
            "f12/40 in 1000",
            "f14/60 in 1000",
        ],
        tuning=[
            "f8/10 in 1000",
            "f15/10 in 1000",
            "f10/10 in 2000",
            "f3/20 in 2000",
            "f17/30 in 1000",
            "f8/40 in 2000",
            "f13/20 in 1000",
        ],
        methods=["ours", "CMA-ES", "TPE"],
        seeds=range(100, 103),
        by_mean=False,
    ),
    "dask": Kind(
        make=problems.long_run,
        reported=["f9/10 in 1000"],
        methods=["ours on Dask"],
        seeds=range(100, 101),
        by_mean=False,
    ),
}
