"""Tensors in, tensors out. Internal: nothing here is public API.

Notation, for the whole package:

    Y ~ N(μ, σ²)    the prediction at a point; larger is better
    b               the value to beat
    delta           μ − b
    u               delta / σ
    I               (Y − b)₊, the improvement
    M_k(u)          E[I^k; I > 0] / σ^k, so that M_0 = Φ
    a_k(u)          d log M_k / du, the slope
    n, d, m         observations, input dimensions, outputs
    q, S            points in a batch, Monte Carlo draws

A *formula* takes float64 tensors and returns `Partials`: its value, then its derivative by each of
its leading arguments. `autodiff.differentiable` makes one autograd node of it.
"""

__all__: list[str] = []
