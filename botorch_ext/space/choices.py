"""Recognising the choices of a categorical variable: in this process, and in a later one."""

import dataclasses
import functools
import hashlib
import math
import re
import types
from collections.abc import Hashable, Mapping, Set
from typing import Any

import numpy as np
from torch import Tensor

# How far into an object's attributes a fingerprint looks.
_FINGERPRINT_DEPTH = 4


class _ByEquality:
    """A dictionary key for an object that has `==` but no hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _ByEquality):
            return False
        return self.value is other.value or np.array_equal(self.value, other.value)


def equality_key(value: Any) -> Hashable:
    """A key that equal choices share. NaN equals NaN, and a list equals the tuple of its items."""
    if isinstance(value, np.generic | np.ndarray | Tensor):
        value = value.tolist()
    if isinstance(value, float) and math.isnan(value):
        return (float, "nan")
    if isinstance(value, list | tuple):
        return (tuple, tuple(map(equality_key, value)))
    if isinstance(value, Mapping):
        return (dict, frozenset((name, equality_key(item)) for name, item in value.items()))
    if isinstance(value, Set):
        return frozenset(value)
    try:
        hash(value)
    except TypeError:
        if not dataclasses.is_dataclass(value):
            return _ByEquality(value)
        fields = [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
        return (id(type(value)), equality_key(fields))
    return value


def _is_json(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, str | int)


def _without_addresses(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def label(choice: Any) -> Any:
    """The choice itself if JSON can hold it, and else its `repr`. Two choices may share a label."""
    if isinstance(choice, np.generic):
        choice = choice.item()
    return choice if _is_json(choice) else _without_addresses(choice)


def fingerprint(choice: Any) -> str | None:
    """A digest of a choice's code or contents; None if its label says it all."""
    if _is_json(choice) or isinstance(choice, np.generic):
        return None
    contents = _contents(choice, _FINGERPRINT_DEPTH)
    return hashlib.sha256(contents.encode(errors="replace")).hexdigest()[:16]


def _contents(value: Any, depth: int) -> str:
    """Text that differs between different values, and is the same in every process."""
    if _is_json(value) or isinstance(value, type | types.ModuleType | types.BuiltinFunctionType):
        return _without_addresses(value)
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    parts = _parts(value)
    if parts is None:
        return _without_addresses(value)
    texts = [_contents(part, depth - 1) for part in parts] if depth else []
    if isinstance(value, Set):
        texts.sort()
    return f"{type(value).__qualname__}({', '.join(texts)})"


def _parts(value: Any) -> list[Any] | None:
    """The values that a container, a function or an object is made of."""
    if isinstance(value, Mapping):
        return [*value, *value.values()]
    if isinstance(value, list | tuple | Set):
        return list(value)
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
    if isinstance(value, types.CodeType):
        return [value.co_name, value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.CellType):
        try:
            return [value.cell_contents]
        except ValueError:
            return []
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if attributes := getattr(value, "__dict__", None):
        return _parts(attributes)
    return None
