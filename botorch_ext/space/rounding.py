"""How far a point may have moved between being asked for and being told."""

from dataclasses import dataclass

import numpy as np

# Half a unit in the sixth digit, significant or decimal, as float32 and most files keep.
_RELATIVE_ERROR = 5.1e-6
_ABSOLUTE_ERROR = 5.1e-7
# The most that each kind of rounding is taken to have moved a value, as a share of its range.
_MOST_BY_STORAGE = 0.05
_MOST_BY_HAND = 0.1


@dataclass(frozen=True)
class Rounding:
    """For each number of an `n x d` table, the most that rounding can have changed it.

    Attributes:
        widths: The range of each variable.
        is_real: Which variables are continuous. The others are never rounded.
    """

    widths: np.ndarray
    is_real: np.ndarray

    def of_storage(self, table: np.ndarray) -> np.ndarray:
        """Rounding to 6 digits."""
        error = np.maximum(_RELATIVE_ERROR * abs(table), _ABSOLUTE_ERROR)
        most = np.where(self.widths > 0, _MOST_BY_STORAGE * self.widths, np.inf)
        return np.minimum(error, most) * self.is_real

    def by_hand(self, table: np.ndarray) -> np.ndarray:
        """Rounding to the digits that each number shows: 47.3 stands for 47.25 to 47.35."""
        error = np.minimum(0.5 * _last_digit(table), _MOST_BY_HAND * self.widths)
        return error * self.is_real + self.of_storage(table)

    def of_terms(self, row: np.ndarray, is_term: np.ndarray) -> np.ndarray:
        """`by_hand` for the terms of K sums, `K x d`.

        A sum's largest number is taken to show two digits or more, and the others as many places:
        shares of 0.5, 0.3 and 0.3 do not add up to 1.
        """
        largest = (abs(row) * is_term).max(1, keepdims=True)
        most = 0.5 * _first_digit(largest) / 10 + self.of_storage(row)
        return np.minimum(self.by_hand(row), most)


def _first_digit(table: np.ndarray) -> np.ndarray:
    """Its place value."""
    return 10.0 ** np.floor(np.log10(abs(table).clip(min=1e-300)))


def _last_digit(table: np.ndarray) -> np.ndarray:
    """The place value of the last digit that is not 0, if there are at most 5; else 0."""
    size = abs(table).clip(min=1e-300)
    first_digit = _first_digit(size)
    found = np.zeros_like(size)
    for digits in reversed(range(5)):
        place = first_digit / 10**digits
        count = size / place
        # A round number is no longer quite round once it has been a float32.
        is_round = abs(count - count.round()) <= 1.2e-7 * count
        found = np.where(is_round, place, found)
    return np.where(table == 0, np.inf, found)
