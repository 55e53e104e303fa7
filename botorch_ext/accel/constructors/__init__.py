"""Building qLogNEHVI more quickly. It relies on BoTorch's insides."""
