"""Timings and studies. `python -m benchmarks` lists them."""
