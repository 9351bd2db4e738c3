"""Districts with latents, composites or gaps, which are integrated out of each row."""
