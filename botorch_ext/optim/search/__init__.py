"""The search for single points that the optimizers and strategies share."""
