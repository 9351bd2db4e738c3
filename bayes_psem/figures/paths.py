"""The path diagram: from a result or a graph to boxes, links and a key."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.units import is_leader
from bayes_psem.figures.diagram import options
from bayes_psem.figures.diagram.link_values import MINUS, LinkValues, Path
from bayes_psem.figures.diagram.options import Choice, Style
from bayes_psem.figures.diagram.parts import Box, Description, Link, Panel, Shape
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.graph.observed import observed_model
from bayes_psem.inference.fitted import Fitted
from bayes_psem.spec import Spec
from bayes_psem.spec.derived import Factor, Lag
from bayes_psem.spec.measurement import Record
from bayes_psem.spec.statements import Role
from bayes_psem.tables import coefficients

METHODS = {"ifm": "Two-stage (IFM) estimates.", "map": "Posterior modes (MAP)."}
DAGGER = "\u2020"
PLAIN = Style()


def _tints(graph: CausalGraph, graphs: Iterable[CausalGraph]) -> dict[str, int]:
    """A number for each district of several variables, alike in all the groups' `graphs`."""
    known = list(dict.fromkeys(d for own in graphs for d in own.districts if len(d) > 1))
    return {node: known.index(d) for d in graph.districts if len(d) > 1 for node in d}


def _legend(panels: Sequence[Panel], spec: Spec, tested: bool = False) -> list[str]:
    """What the styles in use mean. `tested` says that the estimates have p-values."""
    boxes = [box for panel in panels for box in panel.boxes]
    links = [link for panel in panels for link in panel.links]
    dashed = {link.joint for link in links if link.uncertain}
    why = ["95% interval holds 0"] * (False in dashed) + ["joint test p > 0.05"] * (True in dashed)
    why = ["adjusted p > 0.05"] if why and tested else why
    hexagons = {
        "composite" if box.name in spec.unseen else "selected on"
        for box in boxes
        if box.shape == "hexagon"
    }
    used = {
        "Open head: negative.": any(link.sign < 0 for link in links),
        f"Dashed: {', or '.join(why)}.": bool(why),
        "Oval: latent.": any(box.shape == "oval" for box in boxes),
        "Grey: not estimated.": any(link.faint for link in links),
        f"Hexagon: {', or '.join(sorted(hexagons))}.": bool(hexagons),
        "Plain line: joined by selection.": any(link.kind == "line" for link in links),
        "Lag k: the cause is k steps earlier.": any(link.delay for link in links),
        "Tint: district.": any(box.tint is not None for box in boxes),
    }
    return [sentence for sentence, needed in used.items() if needed]


def _titles(labels: object, names: Sequence[str]) -> dict[str, str]:
    """What each variable is called. A lag follows its variable."""
    lags = [name for name in names if isinstance(name, Lag)]
    titles = options.read_labels(labels, dict.fromkeys([*names, *(lag.variable for lag in lags)]))
    return titles | {
        lag: Lag(titles[lag.variable], lag.steps) for lag in lags if titles[lag] == lag
    }


def _banded(panel: Panel, homes: Mapping[str, Factor], titles: Mapping[Factor, str]) -> Panel:
    """With each box in the band of its level."""
    if not titles:
        return panel
    boxes = tuple(
        replace(box, band=[*titles].index(homes.get(box.name, ()))) for box in panel.boxes
    )
    return replace(panel, boxes=boxes, bands=tuple(titles.values()))


def _level_titles(problem: Problem, group: str | None) -> dict[Factor, str]:
    """Each level's name and number of units."""
    if not problem.nesting:
        return {}
    table = problem.table.take(problem.inside(group, problem.table.values, len(problem.table)))
    counts = {own: int(is_leader(table.values, own).sum()) for own in problem.nesting.levels}
    finest = (table.complete([e.node]) for e in problem.first.equations if not e.level)
    counts[()] = max(map(len, finest), default=len(table))
    return {own: f"{':'.join(own) or 'rows'}\nn = {count:,}" for own, count in counts.items()}


def _through_time(panel: Panel, titles: Mapping[str, str]) -> Panel:
    """With each lag's arrows leaving its variable's box, and marked with their delay."""
    lags: dict[str, Lag] = {box.name: box.name for box in panel.boxes if isinstance(box.name, Lag)}
    boxes = {box.name: box for box in panel.boxes if box.name not in lags}
    for box in (box for box in panel.boxes if box.name in lags):
        name = lags[box.name].variable
        boxes.setdefault(name, replace(box, name=name, title=titles[name]))
    links = []
    for link in panel.links:
        if link.kind == "arrow" and (lag := lags.get(link.a)):
            label = f"{link.label}\nlag {lag.steps}".strip()
            links.append(replace(link, a=lag.variable, label=label, delay=lag.steps))
        elif link.a not in lags and link.b not in lags:
            links.append(link)
    return replace(panel, boxes=tuple(boxes.values()), links=tuple(links))


def _measured(panel: Panel, spec: Spec, indicators: bool) -> Panel:
    """With latents as ovals and composites as hexagons.

    Without `indicators`, it leaves out those that have no path of their own.
    """
    shapes: dict[Role | None, Shape] = {Role.LATENT: "oval", Role.COMPOSITE: "hexagon"}
    roles = {e.node: e.role for e in spec.equations}
    gone: set[str] = set()
    if not indicators:
        loadings = {(e.node, name) for e in spec.equations for name in e.indicators}
        paths = (k for k in panel.links if k.kind == "arrow" and (k.a, k.b) not in loadings)
        gone |= {b for _, b in loadings} - {*spec.unseen, *(n for k in paths for n in (k.a, k.b))}
    boxes = []
    for box in (box for box in panel.boxes if box.name not in gone):
        error = spec.equation_of[box.name].error if box.name in roles else None
        note = "\n".join(filter(None, [f"error sd: {error.label}" if error else "", box.note]))
        boxes.append(replace(box, shape=shapes.get(roles.get(box.name), box.shape), note=note))
    links = tuple(link for link in panel.links if gone.isdisjoint((link.a, link.b)))
    return replace(panel, boxes=tuple(boxes), links=links)


def describe_graph(graph: CausalGraph, style: Style = PLAIN) -> Description:
    """A graph's boxes and links."""
    titles = _titles(style.labels, graph.nodes)
    tints = _tints(graph, [graph]) if options.read_shade(style.shade) else {}
    shapes: dict[str, Shape] = dict.fromkeys(graph.latents, "oval")
    shapes |= dict.fromkeys(graph.selections, "hexagon")
    boxes = [Box(n, titles[n], "", shapes.get(n, "box"), tints.get(n)) for n in graph.nodes]
    links = [Link(a, b) for a, b in graph.directed]
    links += [Link(a, b, "tie") for a, b in graph.bidirected]
    links += [Link(a, b, "line") for a, b in graph.undirected]
    homes = {e.node: e.level for e in graph.spec.equations}
    for equation in (e for e in graph.spec.equations if e.level):
        homes |= {n: equation.level for n in equation.needs if n in graph.given and n not in homes}
    levels = sorted(dict.fromkeys(filter(None, homes.values())), key=len)
    bands = {level: ":".join(level) or "rows" for level in (*levels, ())} if levels else {}
    panel = _measured(Panel(tuple(boxes), tuple(links)), graph.spec, style.indicators)
    panels = [_through_time(_banded(panel, homes, bands), titles)]
    return panels, _legend(panels, graph.spec)


def _common_causes(graph: CausalGraph) -> dict[str, list[str]]:
    """The latents that can stand beside the fitted model as they are, and their effects.

    Any other has become arrows between observed variables, and would be shown twice.
    """
    observed, found = {*graph.given, *graph.modelled}, {}
    tied = {node for pair in graph.bidirected for node in pair}
    for latent in graph.latents:
        effects = [b for a, b in graph.directed if a == latent]
        alone = latent not in tied and all(b != latent for _, b in graph.directed)
        if alone and len(effects) > 1 and observed.issuperset(effects):
            found[latent] = effects
    return found


def _r2_note(row: Mapping[str, Any] | None) -> str:
    if row is None or not math.isfinite(row["r2"]):
        return ""
    note = f"R² = {row['r2']:.2f}".replace("-0.00", "0.00").replace("-", MINUS)
    mixed = math.isfinite(both := row["r2_conditional"]) and abs(both - row["r2"]) > 1e-9
    return f"{note} ({both:.2f})" if mixed else note


def scale_notes(fitted: Fitted, node: str) -> list[str]:
    """A response's event or transformation, and a factor's reference level."""
    scale, notes = fitted.scales.get(node), []
    if scale and (scale.event or scale.fitted_as):
        notes.append(f"event: {scale.event}" if scale.event else f"fitted as {scale.fitted_as}")
    if levels := dict.fromkeys(fitted.references.get(node, {}).values()):
        notes.append(f"reference: {' or '.join(levels)}")
    return notes


def fitted_paths(estimates: LinkValues, group: str | None) -> list[Path]:
    """Every path of one group's fitted model."""
    graph = estimates.fitted.model.graphs[group]
    spec, biased, paths = estimates.problem.specs[group], observed_model(graph).not_causal, []
    nodes = (node for node in spec.nodes if not isinstance(node, Record))
    for a, b in [(parent, node) for node in nodes for parent in spec.parents(node)]:
        path = estimates.arrow(a, b, group)
        if (a, b) in biased:
            link = replace(path.link, label=path.link.label + DAGGER)
            path = replace(path, link=link, notes=(*path.notes, f"{DAGGER}: not a causal effect."))
        paths.append(path)
    return paths + [estimates.tie(tie.a, tie.b, group) for tie in spec.ties if not tie.added]


def _why(choice: Choice, path: Path) -> str:
    """The reason, in the key's words, why a path is chosen; empty if it is not."""
    if choice.ties and path.link.kind == "tie":
        return "~~"
    if choice.uncertain and path.link.uncertain:
        return "uncertain"
    return f"weaker than {choice.least:g}" * (path.size is not None and path.size < choice.least)


class Chooser:
    """Hides and fades paths, and gathers what the key must say of them all."""

    def __init__(self, style: Style) -> None:
        self.style, self.shown = style, list[Path]()
        self.hide, self.fade = (options.read_choice(n, getattr(style, n)) for n in ("hide", "fade"))
        self.hidden, self.faded = Counter[str](), Counter[str]()

    def links(self, paths: Iterable[Path]) -> list[Link]:
        """Those that are drawn."""
        found = []
        for path in paths:
            if why := _why(self.hide, path):
                self.hidden[why] += 1
            elif why := _why(self.fade, path):
                self.faded[why] += 1
                found.append(replace(path.link, label="", strength=None, faded=True))
            else:
                self.shown.append(path)
                found.append(path.link)
        return found

    def key(self, panels: Sequence[Panel], fitted: Fitted) -> list[str]:
        """Its sentences."""
        spec, tested = fitted.problem.first, bool(fitted.method)
        key = [*filter(None, [METHODS.get(fitted.method)])]
        key += sorted({sentence for path in self.shown for sentence in path.scale})
        key += sorted({note for path in self.shown for note in path.notes})
        key += _legend(panels, spec, tested)
        if not self.style.indicators and any(equation.indicators for equation in spec.equations):
            key.append("Indicators are not shown.")
        words = {"uncertain": f"with {'adjusted p > 0.05' if tested else '0 in the 95% interval'}"}
        for head, counts in (("Faded", self.faded), ("Not shown", self.hidden)):
            each = [
                f"{count} correlated error{'s' * (count > 1)} (~~)"
                if why == "~~"
                else f"{count} path{'s' * (count > 1)} {words.get(why, why)}"
                for why, count in sorted(counts.items())
            ]
            key += [f"{head}: {'; '.join(each)}."] * bool(each)
        return key


def titles_of(results: Sequence[Fitted], labels: object) -> dict[str, str]:
    """What each variable of some results is called."""
    names = [name for one in results for graph in one.model.graphs.values() for name in graph.nodes]
    names += [n for one in results for spec in one.problem.specs.values() for n in spec.covariates]
    return _titles(labels, [*names, *filter(None, [results[0].problem.group])])


def panel_of(
    fitted: Fitted,
    group: str | None,
    boxes: Sequence[Box],
    links: Sequence[Link],
    titles: Mapping[str, str],
    style: Style,
) -> Panel:
    """One group's panel, with its tints, shapes, bands and lags."""
    problem, graphs = fitted.problem, fitted.model.graphs
    if options.read_shade(style.shade):
        tints = _tints(graphs[group], graphs.values())
        boxes = [replace(box, tint=tints.get(box.name)) for box in boxes]
    title = f"{titles[problem.group]}: {problem.group_values[group]}" if problem.group else ""
    panel = _measured(
        Panel(tuple(boxes), tuple(links), title), problem.specs[group], style.indicators
    )
    return _through_time(
        _banded(panel, problem.nesting.homes, _level_titles(problem, group)), titles
    )


def describe_result(fitted: Fitted, style: Style = PLAIN) -> Description:
    """The boxes and links of the model that was fitted, in a panel for each group."""
    problem, titles, chooser = fitted.problem, titles_of([fitted], style.labels), Chooser(style)
    estimates, r2 = (
        LinkValues(fitted, style.standardize, titles),
        coefficients.r2(fitted).to_dict("index"),
    )
    panels, mixed = [], False
    for group, spec in problem.specs.items():
        level, boxes = problem.group_values[group], []
        for node in (node for node in spec.nodes if not isinstance(node, Record)):
            row = r2.get(node if group is None else (level, node)) if spec.parents(node) else None
            mixed |= "(" in (explained := _r2_note(row))
            note = "\n".join(filter(None, [*scale_notes(fitted, node), explained]))
            boxes.append(Box(node, titles[node], note))
        links = chooser.links(fitted_paths(estimates, group))
        for latent, effects in _common_causes(fitted.model.graphs[group]).items():
            boxes.append(Box(latent, titles[latent], shape="oval"))
            links += [Link(latent, effect, faint=True) for effect in effects]
        panels.append(panel_of(fitted, group, boxes, links, titles, style))
    return panels, chooser.key(panels, fitted) + ["R²: marginal (conditional)."] * mixed
