"""Niching: a batch of separate local maxima of one criterion."""
