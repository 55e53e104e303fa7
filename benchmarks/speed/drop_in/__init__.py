"""The drop-in functions against BoTorch's, on the same model, criterion and arguments."""
