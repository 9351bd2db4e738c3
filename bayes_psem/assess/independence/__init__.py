"""The m-sep test of the independences that a graph implies."""
