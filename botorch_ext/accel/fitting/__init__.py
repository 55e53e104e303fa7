"""`fit_gpytorch_mll`: the user's own objective, maximised without GPyTorch's overhead."""
