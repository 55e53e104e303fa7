"""Surrogates, as BoTorch models."""

from botorch_ext.models.bootstrap import BootstrapGP
from botorch_ext.models.fitting.fit import fit_gp
from botorch_ext.models.forest import RandomForest
from botorch_ext.models.frozen import pathwise  # noqa: F401  (registers the frozen GP with BoTorch)
from botorch_ext.models.frozen.tiers import freeze
from botorch_ext.models.mars import MARS

__all__ = ["MARS", "BootstrapGP", "RandomForest", "fit_gp", "freeze"]
