"""The default for several objectives: the strategy, and the three searches it chooses among."""
