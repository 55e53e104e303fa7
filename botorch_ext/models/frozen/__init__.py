"""The frozen GP: a fitted model folded into a few tensors, which predicts without GPyTorch."""
