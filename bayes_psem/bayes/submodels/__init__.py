"""A district as a PyMC model."""
