"""Read the `priors` option."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from bayes_psem.compiler.district import District
from bayes_psem.compiler.labels import Labels
from bayes_psem.compiler.parameters import KINDS, Key
from bayes_psem.errors import SpecError
from bayes_psem.likelihood.prior.defaults import PriorChoices, chosen_prior
from bayes_psem.priors import Prior

PRIOR_KINDS = (*KINDS, "correlations")


def resolve_priors(priors: object, districts: Sequence[District]) -> PriorChoices:
    """Priors by key or kind, with every label and support checked."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise SpecError(
            "priors maps labels to priors, as in {'y ~ x': bp.Prior('Normal', sigma=1)}."
        )
    labels = Labels(p for district in districts for p in district.parameters)
    choices: dict[Key | str, Prior] = {}
    # A label with its group comes last, so that it overrides the same label without.
    for label, prior in sorted(priors.items(), key=lambda item: isinstance(item[0], tuple)):
        if not isinstance(prior, Prior):
            raise SpecError(f"The prior for '{label}' must be a bp.Prior, not {prior!r}.")
        if label in PRIOR_KINDS:
            choices[label] = prior
        else:
            choices |= {p.key: prior for p in labels.find(label, "priors", PRIOR_KINDS)}
    for parameter in labels.parameters:
        chosen_prior(parameter, choices)
    return choices
