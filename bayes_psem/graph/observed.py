"""The model that is fitted when some variables are unmeasured."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from bayes_psem.errors import listed
from bayes_psem.graph.dag import Dag, components
from bayes_psem.graph.mag import Edges, Pair
from bayes_psem.spec import Equation, Formula, Spec, Tie
from bayes_psem.spec.assemble import promote
from bayes_psem.spec.statements import names_in


class Projected(Protocol):
    """A graph, with what is left of it among its observed variables. A `CausalGraph` is one."""

    spec: Spec
    dag: Dag
    observed: tuple[str, ...]
    given: tuple[str, ...]

    @property
    def projection(self) -> Edges: ...
    @property
    def mag(self) -> Edges: ...


@dataclass(frozen=True)
class ObservedModel:
    """A model of observed variables, and those of its arrows that are not causal effects."""

    spec: Spec
    not_causal: tuple[Pair, ...] = ()


def observed_model(graph: Projected) -> ObservedModel:
    """The latent projection, with the MAG's edges wherever the projection cannot be fitted.

    An arrow and a `~~` on one pair are not both identified, and selection distorts all that causes
    it. Dropping just the one `~~` would imply independences that the graph does not, so the whole
    district takes its edges from the MAG.
    """
    spec = graph.spec
    if not (spec.latents or spec.selections):
        return ObservedModel(spec)
    projection, mag = graph.projection, graph.mag
    selecting = graph.dag.names(graph.dag.ancestors(graph.dag.selected))
    written = {tie.pair: tie for tie in spec.ties}
    # One that the text itself makes is fitted, if an instrument identifies it.
    meant = {(a, b) for b in spec.nodes for a in spec.parents(b) if frozenset((a, b)) in written}
    bows = {*projection.bidirected} & {*projection.directed} - meant
    bowed = {a for a, _ in bows}
    districts = components(graph.observed, projection.bidirected)
    spoilt = {node for nodes in districts if set(nodes) & (bowed | selecting) for node in nodes}
    arrows = [(a, b) for a, b in projection.directed if b not in spoilt]
    arrows += [(a, b) for a, b in mag.directed if b in spoilt]
    pairs = [(a, b) for a, b in projection.bidirected if b not in spoilt]
    pairs += [(a, b) for a, b in (*mag.bidirected, *mag.undirected) if b in spoilt]
    ties = tuple(written.get(frozenset(pair), Tie(*pair)) for pair in pairs)
    equations = tuple(
        _observed_equation(spec, spec.equation_of[node], [a for a, b in arrows if b == node])
        for node in spec.equation_of
        if node in graph.observed
    )
    extra = {b for a, b in arrows if (a, b) not in projection.directed} | selecting
    extra |= {b for a, b in projection.bidirected if (a, b) in arrows and (a, b) not in meant}
    doubtful = {node for nodes in districts if extra & set(nodes) for node in nodes}
    fitted = Spec(equations, ties, (), (), spec.covariates, spec.promoted, graph.given, spec.clock)
    return ObservedModel(promote(fitted), tuple((a, b) for a, b in arrows if b in doubtful))


def _observed_equation(spec: Spec, equation: Equation, parents: list[str]) -> Equation:
    hidden = {*spec.latents, *spec.selections}

    def cleaned(formula: Formula) -> Formula:
        kept = tuple(term for term in formula.terms if hidden.isdisjoint(names_in(term)))
        return replace(formula, terms=kept)

    parts = tuple((name, cleaned(formula)) for name, formula in equation.parts)
    equation = replace(equation, formula=cleaned(equation.formula), parts=parts)
    if stuck := hidden & set(equation.columns):
        raise spec.place_of(min(stuck)).error(
            f"The unmeasured {listed(sorted(stuck))} can only be an ordinary term of an equation."
        )
    acting = {*equation.predictors, *equation.exposures}
    new = tuple((spec.as_predictor(p),) for p in parents if p not in acting)
    return replace(equation, formula=replace(equation.formula, terms=equation.formula.terms + new))


def ignorable_latents(spec: Spec) -> tuple[str, ...]:
    """The latents that are no common cause, so that leaving them out changes no claim."""

    def reached(latent: str) -> set[object]:
        found: set[object] = set()
        seen, pending = {latent}, [latent]
        while pending:
            node = pending.pop()
            children = {e.node for e in spec.equations if node in e.predictors}
            found |= children - set(spec.latents)
            pending += children.intersection(spec.latents) - seen
            seen |= children
        return found | {tie.pair for tie in spec.ties if found and latent in tie.pair}

    return tuple(latent for latent in spec.latents if len(reached(latent)) < 2)


def describe_unmeasured(graph: Projected) -> list[str]:
    """What a user should know about a graph's latent and selection variables."""
    spec, notes = graph.spec, []
    ignorable = ignorable_latents(spec)
    if ignorable:
        notes.append(
            f"Latent, but safe to ignore: {listed(ignorable, 20)}. None is a common cause of "
            "observed variables, so arrows simply pass through."
        )
    if needed := [latent for latent in spec.latents if latent not in ignorable]:
        notes.append(
            f"Latent, and not to be ignored: {listed(needed, 20)}. Each makes observed variables "
            "dependent."
        )
    if induced := [pair for pair in graph.mag.directed if pair not in graph.projection.directed]:
        arrows = listed((f"{a} -> {b}" for a, b in induced), 20)
        notes.append(f"These arrows of the MAG are not direct causes: {arrows}.")
    if biased := observed_model(graph).not_causal:
        paths = listed((f"{b} ~ {a}" for a, b in biased), 20)
        notes.append(
            f"These coefficients are associations, not causal effects, because unmeasured causes "
            f"or selection are mixed into them: {paths}."
        )
    return notes
