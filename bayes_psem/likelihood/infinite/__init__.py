"""Estimates that separation makes infinite: their limit, bounds and finite stand-ins."""
