"""Figures in matplotlib, which loads only from here."""
