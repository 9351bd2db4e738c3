"""Generating variables through the graph."""
