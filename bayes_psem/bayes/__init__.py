"""PyMC submodels, sampling and the criteria of posteriors. PyMC and ArviZ load only from here."""
