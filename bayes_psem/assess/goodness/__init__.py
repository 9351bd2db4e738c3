"""Likelihood-ratio tests of a whole model, and of changes to it."""
