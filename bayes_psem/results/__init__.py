"""`Fit` and `Posterior`, the fronts through which users read results."""
