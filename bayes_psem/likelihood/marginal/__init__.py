"""A district's log-likelihood, with any random effects integrated out."""
