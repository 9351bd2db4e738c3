"""What each command does."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bayes_psem import progress
from bayes_psem.assess.independence.claims import Choices
from bayes_psem.cli import reading
from bayes_psem.data.read import read_model
from bayes_psem.data.trees import tree_inside
from bayes_psem.errors import FitError, PsemError, warn
from bayes_psem.fronts.graph import Graph
from bayes_psem.fronts.model import Model
from bayes_psem.fronts.result import Result
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import Simulating, TestOptions, both_tests
from bayes_psem.report.document import Summary
from bayes_psem.report.records import fit_record, plain
from bayes_psem.report.summaries import fit_summary
from bayes_psem.spec.updates import mentioned


def _model(options: Namespace, text: str, data: object) -> Model:
    beside = "phylo" in text and not options.tree
    return Model(
        text,
        data,
        group=options.group,
        missing=options.missing,
        tree=tree_inside(options.data[0]) if beside else options.tree,
        neighbours=options.neighbours,
    )


def _only_model(options: Namespace) -> Model:
    text = read_model(options.model)
    return _model(options, text, reading.read(options, text))


def _json(record: object) -> str:
    return json.dumps(record, indent=2, allow_nan=False)


def _repeat_notes(*notes: str) -> None:
    for note in notes:
        warn(note)


def _test_options(options: Namespace) -> TestOptions:
    direction = "conserve" if options.direction == ["conserve"] else options.direction
    choices = Choices(options.test, direction, tuple(options.drop), dict(options.p_value) or None)
    return TestOptions(
        choices, Simulating(options.bootstrap, options.seed, None, sys.stderr.isatty())
    )


def _write(
    result: object, options: Namespace, summary: Callable[[], Summary] | None = None
) -> None:
    """The files that were asked for. The results are printed first, so a bad path loses nothing."""
    for name in ("save", "plot"):
        if path := getattr(options, name, None):
            getattr(result, name)(path)
    if isinstance(result, Result) and summary and options.report:
        with progress.call("report"):
            result._write_report(options.report, summary())


def _export(fitted: Fitted, options: Namespace, chosen: TestOptions) -> None:
    if options.folder is not None:
        from bayes_psem.fronts.exporting import export

        with progress.call("export"):
            export(fitted, options.folder, chosen)


def _show(options: Namespace, notes: Sequence[str], *results: object) -> None:
    options.teller.show(*results)
    options.teller.printed(() if options.json else notes)


def fit(options: Namespace) -> None:
    """Print the summary, with both tests."""
    chosen = _test_options(options)
    with options.teller.holding():
        with progress.call("fit"):
            result = _only_model(options).fit(options.method, quadrature=options.quadrature)
            fitted = result._fitted
            _repeat_notes(*(notes := both_tests(fitted, chosen).notes))
            shown = (
                _json(fit_record(fitted, chosen)) if options.json else fit_summary(fitted, chosen)
            )
        _show(options, [*result.notes, *notes], shown)
    _write(result, options, lambda: fit_summary(fitted, chosen))
    _export(fitted, options, chosen)


def sample(options: Namespace) -> None:
    """Print the fit's summary and then the posterior's. Priors can stand in for a failed fit."""
    from bayes_psem.report.posterior import posterior_notes, posterior_record, posterior_summary

    chosen, fitted, notes = _test_options(options), None, list[str]()
    with options.teller.holding():
        with progress.call("sample"):
            model = _only_model(options)
            try:
                fitted = model.fit(quadrature=options.quadrature)._fitted
                _repeat_notes(*(tested := both_tests(fitted, chosen).notes))
                notes += [*fitted.notes, *tested]
            except FitError as error:
                warn(f"There is no maximum-likelihood fit, and so no chi-square. {error}")
            posterior = model.sample(
                options.draws, options.tune, options.chains, options.cores, options.seed,
            )  # fmt: skip
            draws = posterior._fitted
            _repeat_notes(*(note for note in posterior_notes(draws) if note not in model.notes))
            if options.json:
                first = fit_record(fitted, chosen) if fitted else {}
                shown: list[object] = [
                    _json(first | {"posterior": posterior_record(draws, chosen)})
                ]
            else:
                second = posterior_summary(draws, chosen, after_fit=fitted is not None)
                shown = [fit_summary(fitted, chosen), second] if fitted else [second]
        _show(options, [*notes, *posterior_notes(draws)], *shown)
    _write(posterior, options, lambda: posterior_summary(draws, chosen))
    _export(draws, options, chosen)


def graph(options: Namespace) -> None:
    """Print what the graph alone says."""
    from bayes_psem.report.graphs import graph_record, graph_summary

    found = Graph(read_model(options.model))
    if options.export:
        options.teller.show(getattr(found, f"to_{options.export}")())
    elif options.json:
        options.teller.show(_json(graph_record(found.causal)))
    else:
        options.teller.show(graph_summary(found.causal))
    _write(found, options)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    """Say which model's file an error is about."""
    try:
        yield
    except PsemError as error:
        raise type(error)(f"In '{path}':\n{error}") from None


def compare(options: Namespace) -> None:
    """Print the ranking."""
    from bayes_psem.fronts import comparison
    from bayes_psem.report.comparison import comparison_summary

    results, texts = {}, []
    for path in options.models:
        with _naming(path):
            mentioned(text := read_model(path))
        texts.append(text)
    data = reading.read(options, *texts)
    stems = [Path(path).stem for path in options.models]
    for path, stem, text in zip(options.models, stems, texts, strict=True):
        with _naming(path):
            model = _model(options, text, data)
            results[stem if stems.count(stem) == 1 else path] = (
                model.sample(random_seed=options.seed)
                if options.criterion in ("loo", "waic")
                else model.fit()
            )
    table = comparison.compare(results, options.criterion)
    if options.json:
        options.teller.show(_json(plain(table)))
    else:
        options.teller.show(comparison_summary(table))


def power(options: Namespace) -> None:
    """Print the rejection rates."""
    from bayes_psem.fronts.power import power as simulate

    model = _only_model(options)
    models = {options.model: model} | {path: read_model(path) for path in options.test}
    found = simulate(
        model, models, options.n, replicates=options.replicates, random_seed=options.seed,
        workers=options.scheduler or options.cores,
    )  # fmt: skip
    if options.json:
        record = {"alpha": found.alpha, "rates": found.table, "notes": found.notes}
        options.teller.show(_json(plain(record)))
    else:
        options.teller.show(found)
    _write(found, options)
