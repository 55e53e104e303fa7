"""A study's trials as the history of a run, with the conditions between their parameters."""

import math
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from botorch_ext.integration.optuna.distributions import Distributions, contains, space_of
from botorch_ext.integration.optuna.storage import read_note
from botorch_ext.loop.history import History, Row
from botorch_ext.loop.outcomes import Outcome
from botorch_ext.models.fitting.fit import WarmStart
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.columns import Switch

# Finding out from a study's trials which parameters decide whether others are used.


def find_switches(box: Box, X: np.ndarray, has: np.ndarray, lacks: np.ndarray) -> list[Switch]:
    """Infer which parameters make others inactive, with as few parents as possible.

    A wrong guess lasts until one trial contradicts it. A parameter with an absence that nothing
    explains, such as one that was added later, gets no switch.

    Args:
        box: The space.
        X: The trials' `n x d` points.
        has: Which parameters each trial has.
        lacks: Which ones each trial was completed without.
    """
    # A parent is used at least as often as its child. Of two that fit, fewer values are likelier.
    values = [len(np.unique(X[has[:, j], j])) for j in range(box.d)]
    order = sorted(range(box.d), key=lambda j: (-has[:, j].sum(), values[j]))
    switches: dict[int, list[Switch]] = {}
    for place, child in enumerate(order):
        if not lacks[:, child].any():
            continue
        candidates = [
            _switches_by(child, j, X[has[:, child], j], X[lacks[:, child] & has[:, j], j], box)
            for j in order[:place]
            if j in box.discrete and has[has[:, child], j].all()
        ]
        absences = np.where(has, X, math.nan)[lacks[:, child]]
        own = _covering(absences, [some for some in candidates if some])
        inherited = [s._replace(child=child) for o in own for s in switches.get(o.parent, [])]
        switches[child] = list(dict.fromkeys(own + inherited))
    return [switch for own in switches.values() for switch in own]


def _switches_by(
    child: int, parent: int, beside: np.ndarray, without: np.ndarray, box: Box
) -> list[Switch]:
    """The ranges of a parent's values in which a child parameter was never used."""
    if parent in box.category_columns:
        return [Switch(child, parent, code, code) for code in np.setdiff1d(without, beside)]
    below = without[without < beside.min(initial=math.inf)]
    above = without[without > beside.max(initial=-math.inf)]
    switches = []
    if len(below):
        switches.append(Switch(child, parent, -math.inf, below.max()))
    if len(above):
        switches.append(Switch(child, parent, above.min(), math.inf))
    return switches


def _covering(absences: np.ndarray, candidates: list[list[Switch]]) -> list[Switch]:
    """Conditions on a few parents that together explain each absence of a parameter; or none."""
    explains = np.zeros((len(candidates), len(absences)), dtype=bool)
    for row, switches in zip(explains, candidates, strict=True):
        for _, parent, low, high in switches:
            row |= (low <= absences[:, parent]) & (absences[:, parent] <= high)
    if not explains.any(0).all():
        return []
    chosen = []
    while explains.size:
        best = int(explains.sum(1).argmax())
        chosen += candidates[best]
        explains = explains[:, ~explains[best]]
    return chosen


# A study's trials as the history of a run.

# Optuna writes three steps of 0.1 as 0.30000000000000004, which is our 0.3.
_ROUNDING = 1e-12


def settled_values(
    trial: FrozenTrial, distributions: Distributions, imposed: dict[str, Any] | None = None
) -> dict[str, float]:
    """The parameters that a trial has, was enqueued with or is `imposed`, in internal form."""
    enqueued = trial.system_attrs.get("fixed_params", {})
    values = {}
    for name, value in ((imposed or {}) | enqueued | trial.params).items():
        # Optuna itself reports an enqueued value that is none of the choices.
        with suppress(KeyError, ValueError):
            values[name] = float(distributions[name].to_internal_repr(value))
    return values


class Trials:
    """Trials, seen as points of one space.

    A trial may lack a parameter. Where other parameters explain that, the space is conditional.
    Else, as after an early failure, it gets the value that was proposed, or a random one.

    Attributes:
        pending: The rows of the running trials that have any parameters yet, by trial number.
        constraints: The names of the constraints that any completed trial has.
    """

    def __init__(self, trials: list[FrozenTrial], distributions: Distributions) -> None:
        self.distributions = distributions
        self.space = space_of(distributions)
        self._trials = trials
        self.space.box = self.space.box.switched_by(self._switches())
        self.pending = self._rows([t for t in trials if t.state == TrialState.RUNNING])
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        self._first_with = {name: t.number for t in reversed(complete) for name in t.constraints}
        self.constraints = sorted(self._first_with)
        self._num_objectives = max((len(trial.values) for trial in complete), default=0)

    def history(self) -> History:
        """The trials as a run's history, in which failed and pruned ones are failures."""
        history = History(self.space)
        finished = [trial for trial in self._trials if trial.state.is_finished()]
        rows = self._rows(finished)
        for trial in finished:
            if trial.number in rows:
                y, reason = self._outcome(trial)
                result = {"x": rows[trial.number], "y": y, "error": reason}
                history.apply({"type": "tell", "id": history.next_id, **result})
                if (proposed := self._ruled_out(trial, rows[trial.number])) is not None:
                    history.repeat_last_result_at(proposed)
        running = {"x": list(self.pending.values()), "model": self._warm_start()}
        history.apply({"type": "ask", "id": history.next_id, **running})
        return history

    def _ruled_out(self, trial: FrozenTrial, row: Row) -> Row | None:
        """The point first proposed for a trial, if a range that depends on others ruled it out.

        Proposing it leads to the trial's result. Unless the model learns that, the point stays as
        promising as it was, and is proposed again and again.
        """
        note = read_note(trial)
        proposed = note.get("first_point", note["point"])
        is_ruled_out = any(
            name in proposed and not contains(distribution, proposed[name])
            for name, distribution in trial.distributions.items()
        )
        if not is_ruled_out:
            return None
        names = self.distributions
        return [proposed.get(name, x) for name, x in zip(names, row, strict=True)]

    def points_since(self, later: list[FrozenTrial]) -> list[Row]:
        """The points in a later list of the trials that are not in this one."""
        finished = {trial.number for trial in self._trials if trial.state.is_finished()}
        started = [t for t in later if t.number not in finished and t.state != TrialState.WAITING]
        rows = self._rows(started)
        return [row for number, row in rows.items() if self.pending.get(number) != row]

    def _switches(self) -> list[Switch]:
        """The conditions that the trials show."""
        names = self.distributions.keys()
        if all(names <= t.params.keys() for t in self._trials if t.state == TrialState.COMPLETE):
            return []
        rows = self._rows(self._trials)
        trials = [trial for trial in self._trials if trial.number in rows]
        shape = len(rows), len(names)
        has = np.array([name in t.params for t in trials for name in names], bool).reshape(shape)
        is_complete = np.array([t.state == TrialState.COMPLETE for t in trials], bool)
        X = self.space.encode(list(rows.values())).numpy()
        return find_switches(self.space.box, X, has, ~has & is_complete[:, None])

    def _rows(self, trials: list[FrozenTrial]) -> dict[int, Row]:
        """The row of each trial that has any of the parameters, by trial number."""
        known = {}
        for trial in trials:
            values = settled_values(trial, self.distributions)
            if len(values) < len(self.distributions):
                values = read_note(trial)["point"] | values
            if trial.params or values:
                known[trial.number] = values
        table = self._filled(known)
        nearest = self.space.nearest(table)
        is_same = np.abs(nearest - table) <= _ROUNDING * np.abs(self.space.limits).max(0)
        table = np.where(is_same, nearest, table)
        if (switches := self.space.box.switches) is not None:
            is_inactive = switches.is_inactive(self.space.encode(table)).numpy()
            table = np.where(is_inactive, self.space.decode(switches.resting[None]), table)
        return dict(zip(known, table.tolist(), strict=True))

    def _filled(self, known: dict[int, dict[str, float]]) -> np.ndarray:
        """A row for each trial number, with a random value for each parameter that it lacks."""
        numbers = list(known)
        names = list(self.distributions)
        shape = len(numbers), len(names)
        table = np.reshape([own.get(n, math.nan) for own in known.values() for n in names], shape)
        is_missing = np.isnan(table)
        if not is_missing.any():
            return table
        unit = np.zeros(shape)
        for i, j in np.argwhere(is_missing):
            # This depends on the trial and the name alone, so every sampler fills in the same.
            unit[i, j] = np.random.default_rng([numbers[i], zlib.crc32(names[j].encode())]).random()
        box = self.space.box
        return np.where(is_missing, self.space.decode(box.limits_at(box.tensor(unit))), table)

    def _outcome(self, trial: FrozenTrial) -> Outcome:
        """Whatever numbers the trial has. A pruned one may have set a constraint first."""
        is_complete = trial.state == TrialState.COMPLETE
        objectives = trial.values if is_complete else [math.inf] * self._num_objectives
        constraints = []
        for name in self.constraints:
            # Optuna counts a constraint that a trial did not set as met. But before any trial set
            # it, it was not measured.
            is_met = is_complete and trial.number > self._first_with[name]
            unset = 0.0 if is_met else math.nan
            constraints.append(trial.constraints.get(name, unset))
        return Outcome.of([*objectives, *(0.0 if c == -math.inf else c for c in constraints)])

    def _warm_start(self) -> WarmStart | None:
        """The latest hyperparameters that were fitted to these parameters."""
        for note in map(read_note, reversed(self._trials)):
            if note["model"] is not None and list(note["point"]) == list(self.distributions):
                return note["model"]
        return None
