"""The diagram of several models at once, with their averaged coefficients."""

from __future__ import annotations

from dataclasses import replace

from bayes_psem.figures import paths
from bayes_psem.figures.diagram.link_values import LinkValues, Path
from bayes_psem.figures.diagram.options import Style
from bayes_psem.figures.diagram.parts import Box, Description
from bayes_psem.questions.averaging import Candidates
from bayes_psem.spec.measurement import Record


def describe(candidates: Candidates, style: Style) -> Description:
    """Each link is written as in the best model that has it, but with the averages."""
    best, titles = candidates.used[0], paths.titles_of(candidates.used, style.labels)
    tables = candidates.coefs(style.standardize, 0.95).to_dict("index"), candidates.dependence()
    each = [LinkValues(fitted, style.standardize, titles, tables) for fitted in candidates.used]
    chooser, panels = paths.Chooser(style), []
    for group in best.problem.specs:
        found: dict[object, tuple[Path, float]] = {}
        boxes: dict[str, Box] = {}
        for values, weight in zip(each, candidates.shares, strict=True):
            for node in (n for n in values.problem.specs[group].nodes if not isinstance(n, Record)):
                note = "\n".join(paths.scale_notes(values.fitted, node))
                boxes.setdefault(node, Box(node, titles[node], note))
            for path in paths.fitted_paths(values, group):
                ends = path.link.a, path.link.b
                key = frozenset(ends) if path.link.kind == "tie" else ends
                first, so_far = found.get(key, (path, 0.0))
                found[key] = first, so_far + weight
        weighed = [
            replace(
                path, link=replace(path.link, label=f"{path.link.label}\nw {weight:.2f}".strip())
            )
            if weight < 0.995
            else path
            for path, weight in found.values()
        ]
        panels.append(
            paths.panel_of(best, group, [*boxes.values()], chooser.links(weighed), titles, style)
        )
    about = (
        f"Averaged over {len(candidates.all)} models by {candidates.method} weights.",
        "w: the weight of those with the path, if below 1.",
    )
    return panels, [*about, *chooser.key(panels, best)]
