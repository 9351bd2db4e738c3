"""A district's PyMC submodel, our compiler for it, and its sampling."""
