"""Gaussian-process algebra: kernels, Cholesky factors and the marginal likelihood."""
