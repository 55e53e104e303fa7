"""Making our criteria known to Ax's storage, without importing Ax for those who do not use it."""

import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType
from typing import Any

_REGISTRY = "ax.storage.botorch_modular_registry"

OnImport = Callable[[ModuleType], None]


def register_for_saving(criteria: Sequence[type]) -> None:
    """Register the classes now if Ax has been imported, and otherwise as soon as it is."""

    def register(registry: ModuleType) -> None:
        for criterion in criteria:
            registry.register_acquisition_function(criterion)

    if _REGISTRY in sys.modules:
        register(sys.modules[_REGISTRY])
    else:
        sys.meta_path.insert(0, _RegistryFinder(register))


class _RegistryFinder(MetaPathFinder):
    """Waits for the import of Ax's registry, and then removes itself."""

    def __init__(self, on_import: OnImport) -> None:
        self.on_import = on_import

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _REGISTRY:
            return None
        sys.meta_path.remove(self)
        spec = importlib.util.find_spec(name)
        if spec is not None and type(spec.loader) is SourceFileLoader:
            spec.loader = _RegistryLoader(name, spec.loader.path, self.on_import)
        return spec


class _RegistryLoader(SourceFileLoader):
    def __init__(self, name: str, path: str, on_import: OnImport) -> None:
        super().__init__(name, path)
        self.on_import = on_import

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        self.on_import(module)
