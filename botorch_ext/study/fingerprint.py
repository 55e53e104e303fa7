"""A digest of a method or a problem that changes when it does, and is the same in every process.

The user's own functions and classes count by their code, with all that they refer to: defaults,
closures, globals and the attributes of the user's modules. An installed library's count by their
names and its version. A file that a function reads, or an environment variable, is not seen.
"""

import dis
import hashlib
import importlib
import importlib.util
import re
import sys
import sysconfig
import threading
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# What Python writes into a class by itself, and may write later or for another line of a file.
_BOOKKEEPING = re.compile(
    r"__(dict|weakref|slotnames|firstlineno|module|annotations|dataclass_\w+)__"
)


def fingerprint(*values: object) -> str:
    """The digest of some values, as 16 hexadecimal digits."""
    digest = hashlib.sha256()
    for word in _Walk().words(values):
        data = word if isinstance(word, bytes) else word.encode(errors="surrogatepass")
        digest.update(b"%d:%b" % (len(data), data))
    return digest.hexdigest()[:16]


@cache
def own_source() -> str:
    """A digest of this package's code, which changes more often than its version does."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return fingerprint([path.read_bytes() for path in paths])


def _is_installed(file: str | None) -> bool:
    """Whether a module's file belongs to Python or to an installed library."""
    if file is None or file in ("built-in", "frozen"):
        return True
    path = Path(file)
    is_standard = path.is_relative_to(sysconfig.get_path("stdlib"))
    return is_standard or bool({"site-packages", "dist-packages"} & set(path.parts))


@cache
def _is_library(module_name: str | None) -> bool:
    package = (module_name or "__main__").partition(".")[0]
    if package == "botorch_ext" or package in sys.stdlib_module_names:
        return True
    spec = None
    with suppress(ImportError, ValueError):
        spec = None if package == "__main__" else importlib.util.find_spec(package)
    if spec is None:
        return False
    return _is_installed(spec.origin or next(iter(spec.submodule_search_locations or ()), None))


def _library_name(module_name: str, name: str = "") -> str:
    package = sys.modules.get(module_name.partition(".")[0])
    return f"{module_name}.{name} {getattr(package, '__version__', '')}"


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function, and of the functions and comprehensions within it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


class _Walk:
    """Spells out a value and all within it. An object that comes again is named by its place."""

    def __init__(self) -> None:
        # The objects are kept, so that no other takes their ids.
        self.seen: dict[int, tuple[int, object]] = {}

    def words(self, value: Any) -> Iterator[str | bytes]:
        if type(value) in _PLAIN:
            yield repr(value)
            return
        if type(value) is not tuple:
            if id(value) in self.seen:
                yield f"object {self.seen[id(value)][0]}"
                return
            self.seen[id(value)] = len(self.seen), value
        parts = self._parts(value)
        yield f"{type(value).__name__} of {len(parts)}"
        for part in parts:
            yield from [part] if type(part) is bytes else self.words(part)

    def _parts(self, value: Any) -> list[Any]:
        """What a value consists of."""
        if type(value) in (tuple, list):
            return list(value)
        if type(value) is dict or isinstance(value, type(type.__dict__)):
            return list(value.items())
        if isinstance(value, Set):
            # The order of a set of strings differs from process to process.
            return sorted(map(fingerprint, value))
        if isinstance(value, Tensor):
            numbers = value.detach().to_dense().cpu()
            return [numbers.double().numpy() if numbers.is_floating_point() else numbers.numpy()]
        if isinstance(value, np.ndarray):
            contents = value.tolist() if value.dtype.hasobject else value.tobytes()
            return [str(value.dtype), value.shape, contents]
        if isinstance(value, CodeType):
            names = value.co_names, value.co_varnames, value.co_freevars
            return [value.co_code, value.co_consts, *names, value.co_exceptiontable]
        if isinstance(value, FunctionType):
            return _parts_of_function(value)
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, type):
            return _parts_of_class(value)
        if isinstance(value, ModuleType):
            return [_library_name(value.__name__)]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, cached_property):
            return [value.func]
        if hasattr(type(value), "cache_info") or isinstance(value, staticmethod | classmethod):
            return [value.__wrapped__]
        return [] if isinstance(value, _LOCKS) else _parts_of_object(value)


def _parts_of_function(function: FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            cells.append(cell.cell_contents)
    # A decorator gives its wrapper the user's `__module__`, but not the user's globals.
    home = function.__globals__.get("__name__")
    if _is_library(home):
        return [_library_name(str(home), function.__qualname__), cells]

    instructions = list(_instructions(function.__code__))
    read = [i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    used = {name: function.__globals__[name] for name in read if name in function.__globals__}
    imported = [i.argval for i in instructions if i.opname == "IMPORT_NAME"]
    modules = [value for value in (*used.values(), *cells) if isinstance(value, ModuleType)]
    for name in imported:
        with suppress(ImportError, ValueError):
            modules += [] if _is_library(name) else [importlib.import_module(name)]
    names = sorted({i.argval for i in instructions if i.opcode in dis.hasname})
    attributes = [_attributes(module, names, set()) for module in modules]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, *defaults, vars(function), cells, used, attributes]


def _attributes(module: ModuleType, names: list[str], seen: set[str]) -> Mapping[str, Any]:
    """The attributes of one of the user's modules that a function with these names may read."""
    if _is_library(module.__name__) or module.__name__ in seen:
        return {}
    found = {name: vars(module)[name] for name in names if name in vars(module)}
    return {
        name: _attributes(value, names, seen | {module.__name__})
        if isinstance(value, ModuleType)
        else value
        for name, value in found.items()
    }


def _parts_of_class(kind: type) -> list[Any]:
    if _is_library(kind.__module__):
        return [_library_name(kind.__module__, kind.__qualname__)]
    members = [
        (name, member)
        for name, member in vars(kind).items()
        if not _BOOKKEEPING.fullmatch(name) and name != "_abc_impl"
    ]
    return [kind.__qualname__, kind.__bases__, members]


def _parts_of_object(value: Any) -> list[Any]:
    """What pickling would keep of an object."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        # Where this text holds an address, no later process finds the runs, and none is stale.
        return [type(value), repr(value)]
    if isinstance(reduced, str):
        return [type(value), reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]
