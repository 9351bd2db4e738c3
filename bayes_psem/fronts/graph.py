"""`Graph`, the causal diagram that users query."""

from bayes_psem.graph.causal import CausalGraph

Graph = CausalGraph
