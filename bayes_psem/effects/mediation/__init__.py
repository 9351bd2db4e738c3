"""Direct, indirect and total effects."""
