"""Diagrams of boxes and links: laid out, routed, labelled and drawn, all in inches."""
