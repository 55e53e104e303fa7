"""BoTorch's own calls, faster. Importing this replaces none of them; `install` does."""

from typing import TYPE_CHECKING

from botorch_ext import _imports

__all__ = [
    "Report",
    "enabled",
    "explain",
    "fit_gpytorch_mll",
    "install",
    "optimize_acqf",
    "optimize_acqf_discrete",
    "optimize_acqf_discrete_local_search",
    "optimize_acqf_list",
    "optimize_acqf_many",
    "optimize_acqf_mixed",
    "optimize_acqf_mixed_alternating",
    "profile",
    "uninstall",
]

_FOR_IPYTHON = ["load_ipython_extension", "unload_ipython_extension"]
# The switch's module imports every function that it puts in place of one of BoTorch's.
_HOMES = dict.fromkeys(__all__ + _FOR_IPYTHON, "botorch_ext.accel.switch") | {
    "explain": "botorch_ext.accel.drop_in.optimizers",
    "optimize_acqf_many": "botorch_ext.accel.many",
}

if TYPE_CHECKING:
    from botorch_ext.accel.drop_in.optimizers import (
        explain,
        optimize_acqf,
        optimize_acqf_discrete,
        optimize_acqf_discrete_local_search,
        optimize_acqf_list,
        optimize_acqf_mixed,
        optimize_acqf_mixed_alternating,
    )
    from botorch_ext.accel.fitting.fit import fit_gpytorch_mll
    from botorch_ext.accel.many import optimize_acqf_many
    from botorch_ext.accel.report import Report
    from botorch_ext.accel.switch import enabled, install, profile, uninstall
else:

    def __getattr__(name: str) -> object:
        return _imports.lazy_attribute(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
