"""The account of which calls were accelerated, and why the others were not."""

import html
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

_HEADER = ("function", "route", "calls", "seconds")
_lock = threading.Lock()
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

    def __repr__(self) -> str:
        rows = self.rows
        if not rows:
            return "\n".join(["No function that botorch_ext accelerates was called.", *self.notes])
        table = [_HEADER, *map(_cells, rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        layout = "{{:<{}}}  {{:<{}}}  {{:>{}}}  {{:>{}}}".format(*widths)
        lines = [layout.format(*_HEADER)]
        for row in rows:
            lines.append(layout.format(*_cells(row)))
            lines.extend(f"  - {reason}" for reason in row.reasons)
        return "\n".join(lines + self.notes)

    def _repr_html_(self) -> str:
        header = _html_row("th", [*_HEADER, "why no faster"])
        body = [_html_row("td", [*_cells(row), " ".join(row.reasons)]) for row in self.rows]
        notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "".join(["<table>", header, *body, "</table>", *notes])


def _cells(row: Row) -> tuple[str, str, str, str]:
    return row.function, row.route, str(row.calls), f"{row.seconds:.3f}"


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


@contextmanager
def collecting(report: Report) -> Iterator[Report]:
    """Give the report the calls of every thread that end within the block."""
    with _lock:
        _open_reports.append(report)
    try:
        yield report
    finally:
        with _lock:
            _open_reports.remove(report)


def record(row: Row) -> None:
    """Add a call to every report that is collecting."""
    with _lock:
        for report in _open_reports:
            report._add(row)
