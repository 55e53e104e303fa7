"""The former paths of modules that have been merged or moved.

A pickle names the module of each class and function that it holds. These aliases let one that was
written by an earlier release find them.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# For each module within the package, the former modules whose contents it has.
_FORMER_PATHS = {
    "acquisition.batch.base": [
        "acquisition.batch.monte_carlo",
        "acquisition.batch.given_baseline",
        "acquisition.batch.outcome_criterion",
    ],
    "acquisition.contracts": ["acquisition.core.contracts", "acquisition.core.fusion"],
    "acquisition.gains": ["acquisition.gains.conditional", "acquisition.gains.front"],
    "acquisition.outcomes": [
        "acquisition.core.probing.obstacle",
        "acquisition.core.probing.affine",
        "acquisition.core.probing.tracing",
        "acquisition.core.probing.outcomes",
    ],
    "acquisition.parameters": ["acquisition.core.parameters"],
    "integration.optuna.trials": ["integration.optuna.conditions"],
    "loop.driver": ["loop.running.driver"],
    "loop.history": ["loop.recording.records", "loop.recording.history", "loop.recording.matching"],
    "loop.journal.file": [
        "loop.recording.journal.lines",
        "loop.recording.journal.migration",
        "loop.recording.journal.file",
    ],
    "loop.journal.recoding": [
        "loop.recording.journal.recoding",
        "loop.recording.journal.pool_recoding",
    ],
    "loop.outcomes": ["loop.recording.outcomes"],
    "loop.planning": ["loop.planning.training", "loop.planning.planner"],
    "loop.prediction": ["loop.showing.prediction"],
    "loop.result": ["loop.showing.findings", "loop.showing.display", "loop.showing.result"],
    "loop.run": ["loop.showing.outside", "loop.running.run"],
    "loop.summary": ["loop.showing.summary", "loop.showing.reporter"],
    "loop.workers": [
        "loop.running.workers.in_process",
        "loop.running.workers.task",
        "loop.running.workers.processes",
        "loop.running.workers.executor",
    ],
    "models.fitting.estimator": ["models.fitting.priors"],
    "models.fitting.fit": ["models.fitting.refit"],
    "models.frozen.cached.cached_gp": [
        "models.frozen.cached.pullbacks",
        "models.frozen.cached.verification",
    ],
    "models.frozen.cached.process": ["models.frozen.cached.part"],
    "models.frozen.contract": ["models.frozen.refusal"],
    "models.frozen.fused": ["models.frozen.projection", "models.frozen.factorize"],
    "models.gaussian.conditioning": ["models.gaussian.draws", "models.gaussian.fantasies"],
    "numerics.ascent.quasi_newton": [
        "numerics.ascent.curvature",
        "numerics.ascent.searches",
        "numerics.ascent.constrained",
    ],
    "numerics.improvement.batch_maximum": ["numerics.improvement.smoothing"],
    "numerics.improvement.given_a_draw": ["numerics.improvement.projection"],
    "numerics.improvement.hypervolume": [
        "numerics.improvement.draw_boxes",
        "numerics.improvement.hypervolume_gain",
    ],
    "numerics.improvement.single_point": ["numerics.improvement.power_moments"],
    "numerics.outcomes.scaling": ["numerics.outcomes.magnitudes", "numerics.outcomes.warping"],
    "numerics.regions.columns": ["numerics.regions.log_grids", "numerics.regions.switches"],
    "numerics.regions.polytope": ["numerics.regions.region"],
    "numerics.regions.subsets": ["numerics.regions.listing", "numerics.regions.condition"],
    "optim.generators.evolution": ["optim.generators.population"],
    "optim.niching": ["optim.niching.peaks", "optim.niching.dr2", "optim.niching.optimize"],
    "optim.search.greedy_batch": [
        "optim.search.greedy_loop",
        "optim.search.successive_gains",
        "optim.search.pending",
        "optim.search.lazy",
    ],
    "optim.search.local": ["optim.search.edge"],
    "optim.search.multistart": ["optim.search.many_instances", "optim.search.separation"],
    "space.axes": ["space.rounding"],
    "space.cells": ["space.spellings"],
    "space.conversion": ["space.reading"],
    "space.points": ["space.tables"],
    "strategies.auto": ["strategies.widening"],
    "strategies.base": ["strategies.core.strategy", "strategies.core.believer"],
    "strategies.problem": ["strategies.core.problem"],
    "strategies.schedules": ["strategies.scales"],
    "strategies.step": ["strategies.core.step"],
    "strategies.surrogates": ["strategies.core.surrogates"],
    "strategies.targeted": [
        "strategies.targeted.forecast",
        "strategies.targeted.searches",
        "strategies.targeted.strategy",
    ],
    "targeting.simulation": ["targeting.trimming", "targeting.simulation_points"],
}
_FORMER_PACKAGES = [
    "acquisition.core",
    "acquisition.core.probing",
    "loop.recording",
    "loop.recording.journal",
    "loop.running",
    "loop.running.workers",
    "loop.showing",
    "strategies.core",
]


class _Alias(ModuleType):
    """A former module, which imports the present one when a name is first read from it."""

    def __init__(self, former: str, present: str) -> None:
        super().__init__(former)
        self.__present = present

    def __getattr__(self, name: str) -> Any:
        # Tools look through all modules for names such as `__file__`, and must import nothing.
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__present), name)


def register_aliases() -> None:
    """Put the former paths in `sys.modules`, where an import looks before it looks for a file."""
    for package in _FORMER_PACKAGES:
        sys.modules[f"botorch_ext.{package}"] = ModuleType(f"botorch_ext.{package}")
    for present, former_paths in _FORMER_PATHS.items():
        for former in former_paths:
            name = f"botorch_ext.{former}"
            sys.modules[name] = _Alias(name, f"botorch_ext.{present}")
