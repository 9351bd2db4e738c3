"""Running a sampler on a submodel, and checking what it gives."""
