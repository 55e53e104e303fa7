"""The account of which calls were accelerated, why the others were not, and of all other time."""

import html
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from botorch_ext.accel.activities import ACQUISITION, POSTERIOR, TRAINING, sampled

_HEADER = ("function", "route", "calls", "seconds")
_OTHER_HEADER = ("not accelerated", "seconds", "share")
_SLOW_ROUTES = ("BoTorch", "built when read", "interrupted")
# An activity is shown if it took this share of the time.
_LEAST_SHOWN = 0.01
_ADVICE = {
    POSTERIOR: "`botorch_ext.models.freeze(model)` predicts faster.",
    ACQUISITION: "They are faster on `botorch_ext.models.freeze(model)`.",
    TRAINING: "For an exact GP, `fit_gpytorch_mll(mll)` can take the place of a training loop.",
}
_lock = threading.Lock()
# The threads that are within a call which gets a row.
busy_threads: set[int] = set()
_open_reports: list["Report"] = []


@dataclass(frozen=True)
class Row:
    """All the calls of one function that took one route.

    Attributes:
        reasons: Each sentence against a faster route, once.
    """

    function: str
    route: str
    calls: int
    seconds: float
    reasons: tuple[str, ...]


class Report:
    """The account of calls that `profile` gives. Print it, or show it in a notebook.

    Attributes:
        notes: What the switch leaves out altogether.

    Example:
        >>> from botorch_ext import accel
        >>> with accel.profile() as report:
        ...     pass
        >>> report.rows
        []
    """

    def __init__(self, notes: Iterable[str] = ()) -> None:
        self.notes = list(notes)
        self._rows: dict[tuple[str, str], Row] = {}
        self._activities: dict[str, float] = {}
        self._begin = time.perf_counter()
        self._end: float | None = None

    @property
    def seconds(self) -> float:
        """How long the report has been collecting, by the clock on the wall."""
        return (self._end or time.perf_counter()) - self._begin

    @property
    def accelerated_share(self) -> float:
        """The share of those seconds that went to calls which took a fast route."""
        return min(sum(row.seconds for row in self.rows if _is_fast(row)) / self.seconds, 1.0)

    @property
    def not_accelerated(self) -> dict[str, float]:
        """The seconds of all else, the greatest first: by activity, or by library.

        Those of the calls that were left to BoTorch are measured, and the others are sampled.
        """
        seconds = self._activities.copy()
        for row in self.rows:
            if not _is_fast(row):
                name = f"BoTorch's `{row.function}`"
                seconds[name] = seconds.get(name, 0.0) + row.seconds
        return dict(sorted(seconds.items(), key=lambda item: -item[1]))

    @property
    def rows(self) -> list[Row]:
        """The rows, each with a `function`, a `route`, `calls`, `seconds` and `reasons`."""
        with _lock:
            return list(self._rows.values())

    def _add(self, row: Row) -> None:
        key = row.function, row.route
        if (earlier := self._rows.get(key)) is not None:
            row = replace(
                row,
                calls=earlier.calls + row.calls,
                seconds=earlier.seconds + row.seconds,
                reasons=tuple(dict.fromkeys(earlier.reasons + row.reasons)),
            )
        self._rows[key] = row

    def _other_cells(self) -> list[tuple[str, str, str]]:
        total = self.seconds
        return [
            (name, f"{seconds:.3f}", f"{seconds / total:.0%}")
            for name, seconds in self.not_accelerated.items()
            if seconds >= _LEAST_SHOWN * total
        ]

    def _last_lines(self) -> list[str]:
        share = f"Accelerated: {self.accelerated_share:.0%} of {self.seconds:.3g} seconds."
        return [*self.notes, share]

    def __repr__(self) -> str:
        lines = ["No function that botorch_ext accelerates was called."]
        if rows := self.rows:
            lines = _text_table(_HEADER, [(_cells(row), row.reasons) for row in rows])
        if others := self._other_cells():
            advised = [(cells, _advice(cells[0])) for cells in others]
            lines += ["", *_text_table(_OTHER_HEADER, advised), ""]
        return "\n".join(lines + self._last_lines())

    def _repr_html_(self) -> str:
        rows = [[*_cells(row), " ".join(row.reasons)] for row in self.rows]
        others = [[*cells, " ".join(_advice(cells[0]))] for cells in self._other_cells()]
        parts = [
            _html_table([*_HEADER, "why no faster"], rows),
            _html_table([*_OTHER_HEADER, "what would help"], others) if others else "",
            *(f"<p>{html.escape(line)}</p>" for line in self._last_lines()),
        ]
        return "".join(parts)


def _is_fast(row: Row) -> bool:
    return not any(route in row.route for route in _SLOW_ROUTES)


def _advice(activity: str) -> list[str]:
    return [_ADVICE[activity]] if activity in _ADVICE else []


def _cells(row: Row) -> tuple[str, str, str, str]:
    return row.function, row.route, str(row.calls), f"{row.seconds:.3f}"


def _text_table(
    header: Sequence[str], rows: Sequence[tuple[Sequence[str], Sequence[str]]]
) -> list[str]:
    """The lines of a table whose rows have remarks, and whose last two columns are numbers."""
    columns = zip(header, *(cells for cells, _ in rows), strict=True)
    widths = [max(map(len, column)) for column in columns]
    alignments = "<" * (len(header) - 2) + ">>"
    layout = "  ".join(
        f"{{:{side}{width}}}" for side, width in zip(alignments, widths, strict=True)
    )
    lines = [layout.format(*header)]
    for cells, remarks in rows:
        lines.append(layout.format(*cells))
        lines.extend(f"  - {remark}" for remark in remarks)
    return lines


def _html_table(header: list[str], rows: list[list[str]]) -> str:
    body = (_html_row("td", cells) for cells in rows)
    return "".join(["<table>", _html_row("th", header), *body, "</table>"])


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


@contextmanager
def collecting(report: Report) -> Iterator[Report]:
    """Give the report the calls of every thread that end within the block, and its other time."""
    with _lock:
        _open_reports.append(report)
    try:
        with sampled(report._activities, busy_threads):
            yield report
    finally:
        report._end = time.perf_counter()
        with _lock:
            _open_reports.remove(report)


def record(row: Row) -> None:
    """Add a call to every report that is collecting."""
    with _lock:
        for report in _open_reports:
            report._add(row)
