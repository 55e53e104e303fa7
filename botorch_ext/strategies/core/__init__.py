"""What all strategies share: their base class, the problem, and one request for points."""
