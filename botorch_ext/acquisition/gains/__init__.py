"""What one more point adds to a batch, in closed form."""
