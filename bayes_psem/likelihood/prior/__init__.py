"""Each parameter's prior, and the penalty that MAP adds."""
