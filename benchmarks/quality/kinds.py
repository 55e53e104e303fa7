"""Each kind of comparison: its problems, its methods and its seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benchmarks.quality import campaigns, laboratory, problems
from benchmarks.quality.conditional import conditional
from benchmarks.quality.problems import Experiment


@dataclass(frozen=True, kw_only=True)
class Kind:
    """One table.

    Attributes:
        make: From the name of a problem and a seed to the experiment.
        tuning: Other problems, on which the methods were settled.
        our_seeds: More seeds for the default, whose runs in lockstep cost little.
        figures: What each of a run's figures is, if it has several.
        by_mean: Whether a cell has the mean and its standard error. Else it has the median.
        is_pooled: Whether the problems share a unit, so that last rows can take them together.
    """

    make: Callable[[str, int], Experiment]
    reported: Sequence[str]
    tuning: Sequence[str] = ()
    methods: Sequence[str]
    seeds: range
    our_seeds: range | None = None
    figures: Sequence[str] = ("",)
    by_mean: bool = True
    is_pooled: bool = False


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
    "screens": Kind(
        make=laboratory.screen,
        reported=[
            "suzuki",
            "suzuki/electrophile",
            "suzuki/nucleophile",
            "suzuki/ligand",
            "suzuki/base",
            "suzuki/solvent",
        ],
        tuning=[
            "direct_arylation",
            "direct_arylation/Temp_C",
            "aryl_amination",
            "aryl_amination/Aryl_halide_SMILES",
        ],
        methods=["ours", "BayBE", "Optuna", "TPE", "random"],
        seeds=range(100, 140),
        figures=["after 15", "after 25", "after 50"],
        is_pooled=True,
    ),
    "noise": Kind(
        make=problems.noisy,
        reported=["f7/3", "f14/4", "f17/3", "f21/3", "f4/4", "Himmelblau", "Hartmann", "Eggholder"],
        tuning=["f3/3", "f22/2", "f22/4", "Ackley", "Michalewicz", "Shekel", "Styblinski-Tang 4"],
        methods=["ours", "our sampler", "qLogNEI", "Optuna", "TPE", "PyBADS", "random"],
        seeds=range(100, 120),
        our_seeds=range(100, 200),
    ),
    "intervals": Kind(
        make=laboratory.intervals,
        reported=["suzuki"],
        methods=["ours", "random"],
        seeds=range(100, 200),
        figures=["after 15", "after 30", "after 60"],
    ),
    "mixed": Kind(
        make=problems.mixed,
        reported=[
            "CoCaBOFunc3C",
            "HartmannCat",
            "StyblinskiTangMixed",
            "PestControl",
            "f7/10",
            "f21/5",
        ],
        tuning=[
            "CoCaBOFunc2C",
            "Ackley5Mixed",
            "Rosenbrock5Mixed",
            "StyblinskiTangCat",
            "NASBench201",
            "f15/5",
            "f22/5",
        ],
        methods=["ours", "our sampler", "Optuna", "TPE", "random"],
        seeds=range(100, 120),
    ),
    "conditional": Kind(
        make=conditional,
        reported=[
            "Jenatton",
            "regression",
            "flat or f8/3",
            "Branin or Hartmann 3",
            "flat or f7/2 or f14/3",
            "f2/2 or f17/2 or f21/2 or Himmelblau",
        ],
        tuning=["flat or f1/3", "f9/2 or f13/3", "flat or Ackley or f6/2", "f1/2 or f3/2 or f22/2"],
        methods=["our sampler", "Optuna", "TPE"],
        seeds=range(100, 120),
    ),
    "failures": Kind(
        make=problems.failing,
        reported=["by chance/4", "near/4", "before/2", "before/4"],
        methods=["ours", "TPE"],
        seeds=range(100, 120),
        figures=["log10 regret", "failures"],
    ),
    "failing_fronts": Kind(
        make=problems.failing_front,
        reported=["ZDT3/4", "DTLZ2/5 with 3 objectives", "VehicleSafety"],
        methods=["ours"],
        seeds=range(100, 140),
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
    "sources": Kind(
        make=campaigns.with_sources,
        reported=["Branin", "Hartmann 3", "Styblinski-Tang 3", "Hartmann 6", "Cosine 8"],
        tuning=[
            "camel",
            "Levy 3",
            "Ackley 2",
            "Michalewicz 2",
            "Rosenbrock 2",
            "Powell 4",
            "Ackley 5",
        ],
        methods=["no source", "a similar source", "an opposite source", "an unrelated source"],
        seeds=range(100, 120),
        figures=["after 8", "after 16", "after 32"],
        is_pooled=True,
    ),
    "transfer": Kind(
        make=campaigns.screen_with_source,
        reported=[
            f"suzuki/{factor}"
            for factor in ("electrophile", "nucleophile", "ligand", "base", "solvent")
        ],
        methods=["no source", "a similar source", "BayBE", "BayBE with the source"],
        seeds=range(100, 140),
        figures=["after 5", "after 10", "after 20"],
        is_pooled=True,
    ),
    "blends": Kind(
        make=campaigns.blend,
        reported=["3 of 6", "3 of 12", "3 of 24"],
        methods=["ours", "counted by a function", "random"],
        seeds=range(100, 120),
        figures=["after 25", "after 50"],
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
