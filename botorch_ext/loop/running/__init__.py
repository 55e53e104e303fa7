"""What runs: the state behind `Optimizer` and `minimize`, and the workers."""
