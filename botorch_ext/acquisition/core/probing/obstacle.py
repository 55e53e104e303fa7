"""Why a faster route cannot be taken."""


class Obstacle(Exception):
    """Never reaches the user. Its message completes a sentence in the account of `explain`."""
