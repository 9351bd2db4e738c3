"""The causal graph: districts, separation, the MAG and the basis set."""
