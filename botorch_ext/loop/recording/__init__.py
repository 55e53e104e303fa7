"""What is recorded: results as they were told, the history, and its journal."""
