"""What is needed of any BoTorch model: its moments, samples, fantasies and views of its outputs."""
