"""What every criterion is built from: base classes, contracts, parameters and probing."""
