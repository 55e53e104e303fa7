"""Fast forwards: one class for each family of BoTorch's acquisition functions."""
