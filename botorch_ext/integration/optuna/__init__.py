"""A sampler for Optuna. It needs the extra `optuna`."""

from botorch_ext.integration.hosts import require

require("optuna")

from botorch_ext.integration.optuna.sampler import Sampler  # noqa: E402

__all__ = ["Sampler"]
