"""Twins: copies of a criterion on frozen models, with quicker methods where its class is known."""
