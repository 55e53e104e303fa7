"""Fast, tail-exact criteria, batch optimizers and targeting methods for BoTorch."""
