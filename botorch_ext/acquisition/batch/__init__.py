"""Monte Carlo acquisition functions of q points, and the closed-form gain of one more point."""
