"""What changes in a district whose random effects are integrated out accurately."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from bayes_psem.compiler.district import District
from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.families.links import LINKS

_LARGEST_SD = 10.0
"""On a link's scale. The logit's own noise is then 3% of the latent variance."""


def is_approximated(district: District) -> bool:
    """Whether it has random effects for which Laplace's method is not exact."""
    means = {margin.channels["mu"] for margin in district.margins}
    return bool(district.random) and not (
        all(margin.least_squares for margin in district.margins)
        and all(isinstance(joint.copula, GaussianCopula) for joint in district.joints)
        and all(effect.channel in means for term in district.random for effect in term.effects)
    )


def _latent_intercepts(district: District) -> Iterator[tuple[RandomTerm, int]]:
    """The random intercepts of responses that are cut from a latent variable."""
    cut = {m.channels["mu"] for m in district.margins if m.family.binary or m.family.ordered}
    cut |= {c for m in district.margins if m.family.nominal for c in m.channels.values()}
    for term in district.random:
        for j, effect in enumerate(term.effects):
            if effect.channel in cut and not effect.column.pieces:
                yield term, j


def _nuggets_of(district: District, terms: Iterable[RandomTerm]) -> dict[int, float]:
    """The entries of `theta` that set the share of a correlated effect that is one row's alone.

    Each comes with the value at which there is none.
    """
    found: dict[int, float] = {}
    for term in terms:
        if (structure := term.structure) and len(term.levels) == district.rows.count:
            for extra, index in zip(structure.extras, structure.index.T, strict=True):
                if extra.name in structure.no_nugget:
                    value = float(LINKS[extra.link].apply(structure.no_nugget[extra.name]))
                    found |= {int(i): value for i in index if district.source[i] >= 0}
    return found


def nuggets(district: District) -> dict[int, float]:
    """The nuggets that only the link's shape could tell from the link's own noise."""
    return _nuggets_of(district, (term for term, _ in _latent_intercepts(district)))


def spare_nuggets(district: District) -> dict[int, float]:
    """The nuggets that do the same job as the dispersion of their response's family."""
    spread = {m.channels["mu"] for m in district.margins if m.family.extras}
    return _nuggets_of(district, (t for t in district.random if t.effects[0].channel in spread))


def with_points(district: District, points: int) -> District:
    """The district with this quadrature, if it needs any, and then without its `nuggets`."""
    if points in (1, district.points) or district.hidden or not is_approximated(district):
        return district
    held, theta = nuggets(district), district.fixed.copy()
    theta[list(held)] = list(held.values())
    return replace(district.holding_only(theta, held), points=points)


def sd_limits(district: District) -> dict[int, float]:
    """By position in `theta`, how far an accurate likelihood may follow a deviation.

    With a response that is cut from a latent variable, it can rise for ever as the deviation and
    the coefficients grow together.
    """
    if district.points == 1:
        return {}
    own = (int(i) for term, j in _latent_intercepts(district) for i in term.sd[:, j])
    return {i: _LARGEST_SD for i in own if district.source[i] >= 0}
