"""What criteria and strategies need of any model: moments, draws, fantasies and views."""
