"""Fast, tail-exact acquisition functions, batch optimizers and targeting methods for BoTorch."""

from typing import TYPE_CHECKING

from botorch_ext import _imports, _moved

__all__ = [
    "AtMost",
    "Categorical",
    "Integer",
    "Linear",
    "Optimizer",
    "Ordinal",
    "Pool",
    "Real",
    "diagnostics",
    "minimize",
    "strategies",
    "study",
]

_HOMES = {
    **dict.fromkeys(["Optimizer", "minimize"], "botorch_ext.loop"),
    **dict.fromkeys(
        ["AtMost", "Categorical", "Integer", "Linear", "Ordinal", "Pool", "Real"],
        "botorch_ext.space",
    ),
}

if TYPE_CHECKING:
    from botorch_ext import diagnostics, strategies, study
    from botorch_ext.loop.minimize import minimize
    from botorch_ext.loop.optimizer import Optimizer
    from botorch_ext.space import AtMost, Categorical, Integer, Linear, Ordinal, Pool, Real
else:

    def __getattr__(name: str) -> object:
        return _imports.lazy_attribute(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _register_with_ax() -> None:
    """Let Ax save and load clients that use this package's acquisition functions."""
    from ax.storage.botorch_modular_registry import register_acquisition_function

    from botorch_ext.acquisition.input_constructors import REGISTERED

    for acqf_class in REGISTERED:
        register_acquisition_function(acqf_class)


_moved.register_aliases()
_imports.after_import("ax.storage.botorch_modular_registry", _register_with_ax)
