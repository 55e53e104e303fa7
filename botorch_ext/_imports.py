"""Putting imports off until they are needed.

`python -m botorch_ext.accel` imports this package before the user's program starts. So the package
imports nothing heavy, torch least of all, until one of its names is read.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def lazy_attribute(package: str, homes: Mapping[str, str], name: str) -> Any:
    """Serve a package's `__getattr__`: import a name from its home module, or a submodule.

    Args:
        package: The package's own name.
        homes: For each name that the package exports, the module that defines it.
        name: The attribute that is being read.
    """
    if name in homes:
        value = getattr(importlib.import_module(homes[name]), name)
        setattr(sys.modules[package], name, value)
        return value
    is_plain_name = name.isidentifier() and not name.startswith("__")
    if is_plain_name and importlib.util.find_spec(f"{package}.{name}") is not None:
        return importlib.import_module(f"{package}.{name}")
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def after_import(name: str, callback: Callable[[], object]) -> None:
    """Call `callback` now if a module has been imported, and otherwise as soon as it has."""
    if name in sys.modules:
        callback()
    else:
        after_next_import(name.__eq__, callback)


def after_next_import(is_awaited: Callable[[str], bool], callback: Callable[[], object]) -> None:
    """Call `callback` once, when the next import of a module with an awaited name has ended."""
    sys.meta_path.insert(0, _Watcher(is_awaited, callback))


class _Watcher:
    """An entry of `sys.meta_path` that leaves the finding to the others, and wraps their loader."""

    def __init__(self, is_awaited: Callable[[str], bool], callback: Callable[[], object]) -> None:
        self.is_awaited = is_awaited
        self.callback = callback

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        finders = list(sys.meta_path)
        if not self.is_awaited(name) or self not in finders:
            return None
        for finder in finders[finders.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target)
            if spec is not None:
                spec.loader = spec.loader and _WatchedLoader(spec.loader, self)  # type: ignore[assignment]
                return spec
        return None


class _WatchedLoader:
    """A module's own loader, followed by the watcher's callback.

    Only loading ends the watch. A program may look for a module without importing it.
    """

    def __init__(self, loader: Any, watcher: _Watcher) -> None:
        self.loader = loader
        self.watcher = watcher

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        try:
            sys.meta_path.remove(self.watcher)
        except ValueError:
            # Another import has ended the watch since this module was found.
            self.loader.exec_module(module)
            return
        try:
            self.loader.exec_module(module)
        except BaseException:
            sys.meta_path.insert(0, self.watcher)
            raise
        self.watcher.callback()
