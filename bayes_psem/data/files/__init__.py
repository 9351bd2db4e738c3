"""The steps from a file's bytes to a frame: text, a grid of cells, the table in it, and types."""
