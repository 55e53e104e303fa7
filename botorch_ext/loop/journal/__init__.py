"""The file in which a run is recorded, so that it can be resumed."""
