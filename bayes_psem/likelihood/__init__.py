"""A district's marginal likelihood, its optimum and its information, in NumPy."""
