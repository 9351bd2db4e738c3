import gc

import matplotlib
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

# Compiling makes many small objects, and each search for garbage walks all of PyMC's too.
gc.set_threshold(100_000, 20, 20)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the constants of whichever modules are loaded, which no seed would fix.
providers._get_local_constants = providers.Constants


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
