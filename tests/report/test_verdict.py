"""What the verdict is worth, and how notes are merged."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_psem as bp
from bayes_psem.notes import Kind, Note, merged

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")


def verdict(model):
    return model.fit().summary().sections[0].blocks[0]


def test_it_gives_the_path_that_would_be_found_and_the_share_dropped():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=[*"xmy"])
    rows.loc[:9, "y"] = np.nan
    model = bp.Model("m ~ x; y ~ m", rows)
    size = model.msep().claims["detectable"].item()
    centrality = 27 * size**2 / (1 - size**2)
    assert stats.ncf.sf(stats.f.isf(0.05, 1, 27), 1, 27, centrality) == pytest.approx(0.8, abs=1e-4)
    assert re.search(rf"correlation of {size:.2f} .* 25% of the rows \(10 of 40\)", verdict(model))


def test_a_wrong_family_is_named_before_the_graph_is_judged():
    rng = np.random.default_rng(1)
    x, m = rng.normal(size=(2, 80))
    y = rng.negative_binomial(0.5, 0.02, 80)
    model = bp.Model("m ~ x; y ~ m; y: poisson", {"x": x, "m": m, "y": y})
    assert "reject the model" in verdict(model)
    assert "Mend the equation for 'y' first" in verdict(model)


def test_notes_of_one_kind_are_one_and_the_gravest_come_first():
    edges = [Note(Kind.BOUNDARY, n, f"'{n}' is at 0.", "{} are at 0.") for n in "aba"]
    grave = Note(Kind.NO_CONVERGENCE, "y", "It did not converge.")
    assert merged([*edges, "Plain.", grave]) == (grave, "Plain.", "'a', 'b' are at 0.")
