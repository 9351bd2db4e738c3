"""One model for each level of a grouping column, all over the same variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from bayes_psem.errors import SpecError, listed
from bayes_psem.spec import Equation, Formula, Spec
from bayes_psem.spec.assemble import promote


def _without_terms(equation: Equation) -> Equation:
    """An equation with only what all groups have to share."""

    def bare(formula: Formula) -> Formula:
        return replace(formula, terms=(), intercept=not formula.nonlinear)

    parts = tuple((name, bare(formula)) for name, formula in equation.parts)
    return replace(equation, formula=bare(equation.formula), parts=parts)


def align(specs: Mapping[str | None, Spec]) -> tuple[dict[str | None, Spec], list[str]]:
    """Give every group every variable, and say what that added."""
    frames: dict[str, Equation] = {}
    for spec in specs.values():
        for equation in (e for e in spec.equations if e.node not in spec.promoted):
            frame = frames.setdefault(equation.node, _without_terms(equation))
            if frame != _without_terms(equation):
                raise equation.response.at.error(
                    f"The groups' equations for '{equation.node}' may differ only in their fixed "
                    "terms. Give them one family, link, transformation, offset, nl() and set of "
                    "random effects, at one level."
                )
    for spec in specs.values():
        for equation in spec.equations:
            frames.setdefault(equation.node, equation)
    if len({frozenset((s.latents, s.selections, s.covariates)) - {()} for s in specs.values()}) > 1:
        _check_roles(specs)
    _check_copulas(specs)
    if len({spec.clock for spec in specs.values()} - {None}) > 1:
        raise SpecError("The groups declare different times. Write the same line in each.")
    hidden = {name for spec in specs.values() for name in spec.latents + spec.selections}
    nodes = [n for spec in specs.values() for n in spec.nodes if n not in hidden]
    aligned, notes = {}, []
    for group, spec in specs.items():
        lacking = [n for n in frames if n not in hidden and n not in spec.equation_of]
        kept = [frames[node] for node in (*spec.promoted, *lacking)]
        isolated = tuple(dict.fromkeys(n for n in nodes if n not in spec.nodes))
        aligned[group] = promote(replace(spec.replacing(kept), isolated=isolated))
        if lacking:
            notes.append(
                f"Group '{group}' has no equation for {listed(lacking)}, so there each is modelled "
                "with no causes."
            )
    if any(aligned[group].promoted != spec.promoted for group, spec in specs.items()):
        again, more = align(aligned)
        return again, notes + more
    return aligned, notes


def _check_roles(specs: Mapping[str | None, Spec]) -> None:
    for role in ("latents", "selections", "covariates"):
        declared = {name for spec in specs.values() for name in getattr(spec, role)}
        for group, spec in specs.items():
            if mixed := declared & set(spec.nodes) - set(getattr(spec, role)):
                raise SpecError(
                    f"{listed(sorted(mixed))} must be declared {role[:-1]} in group '{group}' too."
                )


def _check_copulas(specs: Mapping[str | None, Spec]) -> None:
    for tie in (t for spec in specs.values() for t in spec.ties if t.copula != "gaussian"):
        if not all(tie in spec.ties for spec in specs.values()):
            raise tie.at.error(
                "Only a Gaussian '~~' can be in some groups and not in others. Write this one "
                "the same way in every group."
            )
