"""Each equation as a linear mixed model, for small-sample corrections and checks."""
