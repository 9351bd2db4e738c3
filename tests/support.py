"""Helpers shared by the tests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_psem as bp

EXAMPLES = Path(__file__).parents[1] / "examples"
ORACLES = Path(__file__).parent / "oracles"


def oracle_data(name="fixed"):
    """A fresh copy of the data that an R script simulated."""
    return pd.read_csv(ORACLES / f"{name}.csv")


def oracle_answers(name="fixed"):
    """R's stored answers."""
    return json.loads((ORACLES / f"{name}.json").read_text(encoding="utf-8"))


def combinations_table(heading):
    """The head and the rows of one table in the manual's page of what combines."""
    page = (EXAMPLES.parent / "docs" / "combinations.md").read_text(encoding="utf-8")
    head, _, *body = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in page.split(f"## {heading}")[1].split("## ")[0].splitlines()
        if line.startswith("|")
    )
    return head, body


def claims_of(text):
    """The basis set, as conditioning sets by sorted pair."""
    return {tuple(sorted((c.a, c.b))): set(c.given) for c in bp.Graph(text).basis_set()}


def headline(text, data):
    """The numbers that a mere rewriting of the model or data must not change."""
    model = bp.Model(text, data)
    fit, msep = model.fit(), model.msep()
    test = fit.chi_square()
    return np.array([msep.statistic, msep.df, test.statistic, test.df, fit.aic, fit.bic])


def central_slopes(function, inputs, step=1e-6):
    """Each row's derivative in each input, by central differences."""

    def moved(i, by):
        return function([x + by * (j == i) for j, x in enumerate(inputs)])

    return [(moved(i, step) - moved(i, -step)) / (2 * step) for i in range(len(inputs))]
