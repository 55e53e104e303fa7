"""The sampler's notes on a trial, and all else that needs Optuna's private attributes."""

import itertools
import json
from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict

from optuna import Study
from optuna.samplers import PartialFixedSampler
from optuna.trial import FrozenTrial

from botorch_ext.models.fitting.fit import WarmStart

_KEY = "botorch_ext:proposal"
# Optuna's SQL storages may cut a longer attribute short.
_CHUNK = 1500


class Note(TypedDict):
    """What was proposed for a trial, for other workers and later samplers to read.

    Attributes:
        point: Each parameter in Optuna's internal form: its value, or the position of its choice.
        model: The hyperparameters of the GP over those parameters, if they changed.
        first_point: The trial's first proposal, if a parameter's range then ruled that out.
    """

    point: dict[str, float]
    model: WarmStart | None
    first_point: NotRequired[dict[str, float]]


def write_note(study: Study, trial: FrozenTrial, note: Note) -> None:
    """Store the note, in place of any that the trial has."""
    text = json.dumps(note)
    for index, start in enumerate(range(0, len(text), _CHUNK)):
        _set_attribute(study, trial, f"{_KEY}:{index}", text[start : start + _CHUNK])


def read_note(trial: FrozenTrial) -> Note:
    """The trial's note. It is empty if there is none, or while another worker is writing it."""
    chunks = (trial.system_attrs.get(f"{_KEY}:{index}", "") for index in itertools.count())
    text = "".join(itertools.takewhile(bool, chunks))
    try:
        # A longer note that this one replaced may have left chunks behind.
        note, _ = json.JSONDecoder().raw_decode(text)
    except ValueError:
        return Note(point={}, model=None)
    return note


def imposed_values(study: Study) -> dict[str, Any]:
    """The parameters that a `PartialFixedSampler` around this package's sampler fixes."""
    sampler = study.sampler
    return dict(sampler._fixed_params) if isinstance(sampler, PartialFixedSampler) else {}


def write_constraints(study: Study, trial: FrozenTrial, values: Sequence[float]) -> None:
    """Store them as Optuna's own samplers do, so that `trial.constraints` has them."""
    _set_attribute(study, trial, "constraints", list(values))


def _set_attribute(study: Study, trial: FrozenTrial, key: str, value: str | list[float]) -> None:
    study._storage.set_trial_system_attr(trial._trial_id, key, value)
