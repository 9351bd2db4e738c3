"""Penalised fits of smooths, and how smooth they should be."""
