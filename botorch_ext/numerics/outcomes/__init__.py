"""Arithmetic on observed outcomes: dominance, repeats, warping and scale."""
