"""From starting values to an optimum, and what is wrong if there is none."""
