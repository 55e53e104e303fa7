"""Fast fitting of the hyperparameters of a GP."""
