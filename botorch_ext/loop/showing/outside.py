"""The warning about results that lie outside the space, or break its constraints."""

import warnings
from collections import defaultdict

import numpy as np
from botorch.exceptions import InputDataWarning

from botorch_ext import _checks as check
from botorch_ext.loop.recording.records import Row
from botorch_ext.space.conversion import Space
from botorch_ext.space.tables import column_names


def warn_of_outside(space: Space, rows: dict[int, Row], stacklevel: int) -> None:
    """One warning for all of them. They are given by their positions in the result."""
    if not rows:
        return
    table = np.array(list(rows.values()))
    is_off = table != space.nearest(table)
    positions = np.array(list(rows))
    causes: dict[str, list[int]] = defaultdict(list)
    for j in np.flatnonzero(is_off.any(0)).tolist():
        numbers = dict.fromkeys(table[is_off[:, j], j].tolist())
        values = check.listed(space.value(j, x) for x in numbers)
        causes[f"{column_names(space)[j]!r} is {values}"] += positions[is_off[:, j]].tolist()
    for position in positions[~is_off.any(1)].tolist():
        cause = "`input_constraints` are broken by more than rounding"
        if space.pool is not None and not space.pool.has(np.array([rows[position]]))[0]:
            cause = "the pool has no such row"
        causes[cause].append(position)

    details = "; ".join(f"{cause} (rows {check.listed(where)})" for cause, where in causes.items())
    warnings.warn(
        f"{len(rows)} of the results lie outside the space: {details}. The model learns from them, "
        "but they are never proposed or reported as the best. If one is a slip or in the wrong "
        "unit, `retract` its row of `result.to_frame()`.",
        InputDataWarning,
        stacklevel=stacklevel + 1,
    )
