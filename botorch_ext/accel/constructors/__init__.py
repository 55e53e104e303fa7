"""Building qLogNEI and qLogNEHVI only when something reads them. It relies on BoTorch's insides."""
