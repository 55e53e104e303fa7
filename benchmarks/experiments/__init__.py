"""Whole runs on fronts, noise and mixed spaces, against other libraries."""
