"""This package inside Optuna and Ax. Import `integration.optuna` or `integration.ax`."""
