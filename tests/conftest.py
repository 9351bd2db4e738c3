import gc

import matplotlib
import pytest
from hypothesis import settings

# Compiling makes many small objects, and each search for garbage walks all of PyMC's too.
gc.set_threshold(100_000, 20, 20)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
