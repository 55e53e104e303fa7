"""What is shown: results, predictions, tables and warnings."""
