"""Maximisers of criteria."""

from botorch_ext.optim.lbfgs import gen_candidates_lbfgs

__all__ = ["gen_candidates_lbfgs"]
