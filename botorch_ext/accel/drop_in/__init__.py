"""BoTorch's `optimize_acqf` functions under their own names, by the fastest safe route."""
