"""The reader of this package's batch criteria, when they have an objective or constraints."""

import copy
from typing import Any

from botorch.models.model import Model

from botorch_ext.accel.internals import attributes_of
from botorch_ext.accel.readers.reading import Reading
from botorch_ext.accel.readers.state import is_narrow
from botorch_ext.acquisition.outcomes import Obstacle, Probes, read_outcomes


def read_own(criterion: Any, model: Model, probes: Probes) -> Reading:
    """The criterion knows its gain. Here its callables are probed over the space of the search."""
    if criterion.constraints and not is_narrow(attributes_of(criterion).get("eta", 0.0)):
        raise Obstacle("`eta` is not as the closed form assumes")
    outcomes = read_outcomes(
        criterion.objective, criterion.constraints, criterion.posterior_transform, probes
    )
    if outcomes.num_objectives != len(criterion.output_signs):
        raise Obstacle(f"the objective does not give {len(criterion.output_signs)} values a point")
    greedy = copy.deepcopy(criterion, {id(model): model})
    greedy.adopt(outcomes)
    return Reading.of(greedy, outcomes)
