"""Everything that `Result.export` writes, gathered before any of it is."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib import pyplot

from bayes_psem.errors import SpecError, suggest
from bayes_psem.figures import canvas, checks, coefficients, paths
from bayes_psem.figures.diagram.draw import draw
from bayes_psem.figures.diagram.options import Style
from bayes_psem.figures.diagram.output import as_slide, laid_out
from bayes_psem.files import check_folder, write_together
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import TestOptions, both_tests, msep_alone
from bayes_psem.inference.optima import Optima
from bayes_psem.report.paper import latex, plain, word
from bayes_psem.report.paper.methods import describe_methods
from bayes_psem.report.paper.tables import paper_tables
from bayes_psem.tables import coefficients as estimates
from bayes_psem.tables import effects as effect_tables

_EFFECTS = {"cause": None, "outcome": None, "standardize": False, "values": None, "at": None}
_EFFECTS |= {"horizon": None, "through": None}


def _effect_options(given: object) -> dict[str, Any]:
    if not isinstance(given := given or {}, Mapping):
        raise SpecError("effects holds keywords of effects(), as in {'standardize': True}.")
    for name in given.keys() - _EFFECTS.keys():
        raise SpecError(f"effects has no option '{name}' here. {suggest(str(name), _EFFECTS)}")
    return _EFFECTS | dict(given)


def _figures(fitted: Fitted, style: Style) -> dict[str, bytes]:
    sheet = laid_out(paths.describe_result(fitted, style), style)
    figure = draw(sheet)
    found = {f"diagram.{kind}": canvas.render(figure, kind) for kind in canvas.FORMATS}
    pyplot.close(figure)
    others = {"residuals.svg": checks.residual_figure(fitted)}
    table = estimates.coefs(fitted)
    if not table.index.get_level_values(-1).str.endswith(" ~ 1").all():
        scale = "scale" if table["std_estimate"].notna().any() else "none"
        others["coefficients.svg"] = coefficients.slope_figure(fitted, scale, 0.95)
    return found | {"diagram.pptx": as_slide(sheet)} | canvas.as_svg(others)


def export(
    fitted: Fitted,
    folder: str | os.PathLike[str],
    options: TestOptions,
    labels: object = None,
    diagram: object = None,
    effects: object = None,
) -> list[Path]:
    """The arguments are those of `Result.export`."""
    check_folder(folder)
    style, chosen = Style.read(diagram or {}), _effect_options(effects)
    style = replace(style, labels=style.labels or labels)
    names = {k: " ".join(v.split()) for k, v in paths.titles_of([fitted], labels).items() if k != v}
    files, table = _figures(fitted, style), effect_tables.effects(fitted, level=0.95, **chosen)
    if isinstance(fitted, Optima):
        tests, notes = both_tests(fitted, options), []
    else:
        from bayes_psem.report.posterior import posterior_notes

        posterior: Any = fitted
        tests, notes = msep_alone(fitted.model, options), posterior_notes(posterior)
    standardised = effect_tables.is_standardised(chosen["standardize"])
    tables = paper_tables(fitted, tests, table, standardised, names)
    methods = describe_methods(fitted, tests, table, names, notes)
    files |= {f"{own.name}.csv": plain.as_csv(own) for own in tables}
    for kind, writer in (("docx", word), ("tex", latex)):
        files[f"tables.{kind}"] = writer.tables_document([own for own in tables if own.rows])
        files[f"methods.{kind}"] = writer.methods_document(methods)
    return write_together(folder, files | {"methods.txt": plain.as_text(methods)})
