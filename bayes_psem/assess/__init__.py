"""Tests of fit, and comparisons between models."""
