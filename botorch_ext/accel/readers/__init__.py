"""Readers: the closed form of what one more point adds to one of BoTorch's criteria."""
