"""Where evaluations run: in this process, in processes of our own, or on the user's executor."""
