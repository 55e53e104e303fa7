"""What the speed tables share: their settings, their form, and the two numbers of threads."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import scipy.linalg  # noqa: F401  It loads its own BLAS, which must be there to be limited.
import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")

# Read before anything changes it.
DEFAULT_THREADS = torch.get_num_threads()
RATIOS = ["times faster, 1 thread", "default threads"]


@dataclass(frozen=True)
class Settings:
    """From the command line.

    Attributes:
        to: The device and the dtype, for the tables that take them.
        words: If there are any, only the rows whose names hold one are run.
        data: The folder of published tables.
        programs: The folder of other people's programs.
    """

    to: dict[str, Any]
    words: Sequence[str] = ()
    data: Path | None = None
    programs: Path | None = None

    def wants(self, name: str) -> bool:
        """Whether a row is to be run."""
        return not self.words or any(word in name for word in self.words)


class Table(NamedTuple):
    """The rows are measured as they are read."""

    header: Sequence[str]
    rows: Iterable[Sequence[Any]]


def set_threads(count: int) -> None:
    """For torch, and for the BLAS that SciPy's optimizers use."""
    torch.set_num_threads(count)
    threadpool_limits(count, "blas")


def with_threads(count: int, measure: Callable[[], T]) -> T:
    """A measurement on so many threads. All else runs on one."""
    set_threads(count)
    try:
        return measure()
    finally:
        set_threads(1)


def at_both(measure: Callable[[], T]) -> tuple[T, T]:
    """A measurement on one thread, and on as many as PyTorch takes by default."""
    return with_threads(1, measure), with_threads(DEFAULT_THREADS, measure)
