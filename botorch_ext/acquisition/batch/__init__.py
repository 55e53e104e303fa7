"""Monte Carlo criteria of q points, and the closed-form gain of one more point."""
