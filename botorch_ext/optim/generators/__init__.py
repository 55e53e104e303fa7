"""Candidate generators: values for the `gen_candidates` argument of `optimize_acqf`."""
