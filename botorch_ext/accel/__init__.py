"""BoTorch's own calls, faster. Importing this patches nothing; `install` does."""

from botorch_ext.accel.drop_in.alternating import optimize_acqf_mixed_alternating
from botorch_ext.accel.drop_in.continuous import explain, optimize_acqf
from botorch_ext.accel.drop_in.discrete import optimize_acqf_discrete
from botorch_ext.accel.drop_in.lists import optimize_acqf_list
from botorch_ext.accel.drop_in.local_search import optimize_acqf_discrete_local_search
from botorch_ext.accel.drop_in.mixed import optimize_acqf_mixed
from botorch_ext.accel.fitting.fit import fit_gpytorch_mll
from botorch_ext.accel.report import Report
from botorch_ext.accel.switch import enabled, install, profile, uninstall
from botorch_ext.accel.switch import load_ipython_extension as load_ipython_extension
from botorch_ext.accel.switch import unload_ipython_extension as unload_ipython_extension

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
    "optimize_acqf_mixed",
    "optimize_acqf_mixed_alternating",
    "profile",
    "uninstall",
]
