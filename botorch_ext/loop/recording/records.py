"""The forms in which a run's events are kept."""

from typing import Any

# One event, as a line of the journal holds it.
Record = dict[str, Any]
# A point: each number's value, and each choice's position.
Row = list[float]
