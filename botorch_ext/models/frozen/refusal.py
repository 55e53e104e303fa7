"""The error for a model that cannot be frozen."""

from typing import NoReturn

from botorch.exceptions import UnsupportedError


def refuse(part: str, found: object) -> NoReturn:
    """Name the part of the model that is in the way."""
    raise UnsupportedError(
        f"`freeze` cannot reproduce the {part} {type(found).__name__}. Use the model unfrozen: "
        "every criterion and optimizer accepts it."
    )
