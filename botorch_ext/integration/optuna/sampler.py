"""The sampler, which hands a study's trials to this package's planner."""

import secrets
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_ext import _checks as check
from botorch_ext.integration.optuna.distributions import (
    Distributions,
    all_distributions,
    external_value,
    space_of,
)
from botorch_ext.integration.optuna.storage import (
    Note,
    imposed_values,
    read_note,
    write_constraints,
    write_note,
)
from botorch_ext.integration.optuna.trials import Trials, settled_values
from botorch_ext.loop.definition import Definition, check_strategy
from botorch_ext.loop.history import Row
from botorch_ext.loop.planning import Planner, Proposal, default_design_size
from botorch_ext.space.conversion import Space
from botorch_ext.strategies import Front, Strategy

_SEED_BITS = 48
# In the unit cube. A point so close to one that another process chose meanwhile is chosen again.
_COLLISION = 0.05
_MOST_ATTEMPTS = 8
# Threads choose in turn, so that each sees the points of the others.
_CHOOSING = threading.RLock()


class Sampler(BaseSampler):
    """This package's strategies as an Optuna sampler.

    Running trials count as pending, and failed or pruned ones as failures to turn away from. The
    sampler keeps nothing but its arguments: all else is read from the study for each trial.

    Args:
        seed: The same seed and the same results give the same trials.
        n_startup_trials: The size of the Latin hypercube that starts the study. By default d + 4
            for d parameters other than categories.
        strategy: By default `Auto` for one objective, and for several `Front`, or with a `target`
            `Targeted`.
        target: The objectives to reach, in their own units and signs.
        noisy: Whether the same parameters may give another result.
        constraints_func: From a completed trial to values that are feasible up to 0. Constraints
            from `trial.set_constraint` are honoured without it.

    Example:
        >>> import optuna
        >>> from botorch_ext.integration.optuna import Sampler
        >>> study = optuna.create_study(sampler=Sampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_float("x", -1, 1) - 0.3) ** 2, 12)
        >>> round(study.best_params["x"], 2)
        0.3
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int | None = None,
        strategy: Strategy | None = None,
        target: float | Sequence[float] | None = None,
        noisy: bool = False,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        self.seed = secrets.randbits(_SEED_BITS) if seed is None else check.count("seed", seed, 0)
        if n_startup_trials is not None:
            check.count("n_startup_trials", n_startup_trials, 0, check.MAX_OBSERVATIONS)
        self.n_startup_trials = n_startup_trials
        check_strategy(strategy)
        self.strategy = strategy
        self.target = None if target is None else check.point("target", target, None).tolist()
        check.choice("noisy", noisy, (False, True))
        self.noisy = noisy
        self.constraints_func = constraints_func

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """Every parameter that any other trial has, conditional ones too."""
        return all_distributions(_other_trials(study, trial))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        """The strategy's next point."""
        # Refuse bad arguments before the first evaluation.
        self._definition(study, 0)
        varying = {name: d for name, d in search_space.items() if not d.single()}
        if not varying:
            return {}
        # A `PartialFixedSampler` has taken its parameters out, but the model needs them.
        imposed = imposed_values(study)
        known = self.infer_relative_search_space(study, trial) if imposed else {}
        held = {name: d for name, d in known.items() if name in imposed}
        point = self._sample(study, trial, dict(sorted((varying | held).items())))
        return {name: point[name] for name in varying}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A random value for a new parameter, and the model's for one whose range has changed."""
        known = self.infer_relative_search_space(study, trial)
        if param_name in known and not param_distribution.single():
            distributions = known | {param_name: param_distribution}
            note = read_note(trial)
            first_point = note.get("first_point", note["point"])
            return self._sample(study, trial, distributions, first_point)[param_name]
        return self._random_value(trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the values of `constraints_func`."""
        if self.constraints_func is not None and state == TrialState.COMPLETE:
            constraints = check.not_nan("constraints_func", self.constraints_func(trial))
            write_constraints(study, trial, constraints.flatten().tolist())

    def _sample(
        self,
        study: Study,
        trial: FrozenTrial,
        distributions: Distributions,
        first_point: dict[str, float] | None = None,
    ) -> dict[str, Any]:
        """A point that no running trial has. If a discrete space has none left, a random one.

        `first_point` is the trial's earlier proposal, if it could not be run.
        """
        with _CHOOSING:
            trials = Trials(_other_trials(study, trial), distributions)
            for _ in range(_MOST_ATTEMPTS):
                proposal = self._propose(study, trial, trials)
                if not proposal.rows:
                    return {n: self._random_value(trial, n, d) for n, d in distributions.items()}
                point = dict(zip(distributions, proposal.rows[0], strict=True))
                note = Note(point=point, model=proposal.warm_start)
                if first_point:
                    note["first_point"] = first_point
                write_note(study, trial, note)

                # Each process writes before it looks, so of two that collide at least one sees it.
                others = _other_trials(study, trial)
                if not _collides(trials.space, proposal.rows[0], trials.points_since(others)):
                    break
                trials = Trials(others, distributions)
        return {name: external_value(distributions[name], x) for name, x in point.items()}

    def _random_value(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        space = space_of({name: distribution})
        rng = np.random.default_rng([self.seed, trial.number, *name.encode()])
        ((value,),) = space.decode(space.box.from_unit(space.box.tensor(rng.random((1, 1)))))
        return external_value(distribution, value)

    def _propose(self, study: Study, trial: FrozenTrial, trials: Trials) -> Proposal:
        space = trials.space
        history = trials.history()
        # The number selects the point of the initial design, and the random numbers.
        history.next_id = max(history.next_id, trial.number)
        box = space.holding(_held_columns(study, trial, trials))

        definition = self._definition(study, len(trials.constraints))
        strategy = definition.strategy(history.m)
        problem = None if history.m is None else definition.problem(history.m)
        # Optuna goes on when a discrete space is used up, and so points are run again.
        if problem is not None and not history.num_left(box):
            problem = replace(problem, noisy=True)
        if not history.num_left(box, may_repeat=problem is not None):
            return Proposal([])

        n_init = self.n_startup_trials
        if n_init is None:
            n_init = default_design_size(space, None, 1)
        planner = Planner(
            history=history, seed=self.seed, n_init=n_init, budget=None, factory=strategy.surrogate
        )
        return planner.plan(1, 1, strategy, problem, box)()

    def _definition(self, study: Study, num_constraints: int) -> Definition:
        maximize = [direction == StudyDirection.MAXIMIZE for direction in study.directions]
        strategy = self.strategy
        if strategy is None and len(maximize) > 1 and self.target is None:
            strategy = Front()
        return Definition(
            maximize=maximize,
            strategy=strategy,
            target=self.target,
            constraints=num_constraints,
            noisy=self.noisy,
        )


def _other_trials(study: Study, trial: FrozenTrial) -> list[FrozenTrial]:
    return [other for other in study.get_trials(deepcopy=False) if other.number != trial.number]


def _held_columns(study: Study, trial: FrozenTrial, trials: Trials) -> dict[int, float]:
    """The parameters that the trial has already or must take, moved into the space if need be."""
    settled = settled_values(trial, trials.distributions, imposed_values(study))
    return {
        j: trials.space.axes[j].nearest(np.array([settled[name]])).item()
        for j, name in enumerate(trials.distributions)
        if name in settled
    }


def _collides(space: Space, row: Row, others: list[Row]) -> bool:
    return bool(space.box.gaps(space.encode([row]), space.encode(others)) < _COLLISION)
