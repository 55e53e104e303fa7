"""BoTorch's samplers of maxima, of optima, and of the best among candidates."""
