"""BoTorch's own calls, faster."""

from botorch_ext.accel.drop_in.continuous import explain, optimize_acqf
from botorch_ext.accel.drop_in.discrete import optimize_acqf_discrete
from botorch_ext.accel.drop_in.mixed import optimize_acqf_mixed

__all__ = ["explain", "optimize_acqf", "optimize_acqf_discrete", "optimize_acqf_mixed"]
