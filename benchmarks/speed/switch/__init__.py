"""Unchanged programs under `botorch_ext.accel`, against stock BoTorch."""
