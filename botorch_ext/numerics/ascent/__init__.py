"""Batched local maximisers on the unit cube."""
