"""What plans: from the history to the next points."""
