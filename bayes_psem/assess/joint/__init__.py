"""Joint tests of the coefficients of a term or an arrow."""
