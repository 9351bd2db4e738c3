"""Statements, graph and data to `District`s."""
