"""The default for several objectives: the strategy, and the searches it chooses among."""
