"""What each command does."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from pathlib import Path

from bayes_psem.cli import reading
from bayes_psem.data.read import read_model
from bayes_psem.errors import FitError, PsemError, warn
from bayes_psem.fronts.graph import Graph
from bayes_psem.fronts.model import Model
from bayes_psem.report.records import plain


def _model(options: Namespace, text: str, data: object) -> Model:
    return Model(text, data, group=options.group, missing=options.missing, tree=options.tree)


def _only_model(options: Namespace) -> Model:
    return _model(options, read_model(options.model), reading.read(options))


def _print_json(record: object) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def _repeat_notes(*notes: str) -> None:
    for note in notes:
        warn(note)


def _write(result: object, options: Namespace) -> None:
    """The files that were asked for. The results are printed first, so a bad path loses nothing."""
    sys.stdout.flush()
    for name in ("save", "plot", "report"):
        if path := getattr(options, name, None):
            getattr(result, name)(path)


def fit(options: Namespace) -> None:
    """Print the summary, with both tests."""
    result = _only_model(options).fit(options.method)
    _repeat_notes(*result._fitted.tests.notes)
    if options.json:
        _print_json(result.to_dict())
    else:
        print(result.summary())
    _write(result, options)


def sample(options: Namespace) -> None:
    """Print the fit's summary and then the posterior's. Priors can stand in for a failed fit."""
    from bayes_psem.report.posterior import posterior_notes, posterior_summary

    model, result = _only_model(options), None
    try:
        result = model.fit()
        _repeat_notes(*result._fitted.tests.notes)
    except FitError as error:
        warn(f"There is no maximum-likelihood fit, and so no chi-square. {error}")
    posterior = model.sample(
        options.draws, options.tune, options.chains, options.cores, options.seed,
        progressbar=sys.stderr.isatty(),
    )  # fmt: skip
    draws = posterior._fitted
    _repeat_notes(*(note for note in posterior_notes(draws) if note not in model.notes))
    if options.json:
        _print_json((result.to_dict() if result else {}) | {"posterior": posterior.to_dict()})
    elif result:
        print(result.summary(), posterior_summary(draws, after_fit=True), sep="\n\n")
    else:
        print(posterior.summary())
    _write(posterior, options)


def graph(options: Namespace) -> None:
    """Print what the graph alone says."""
    from bayes_psem.report.graphs import graph_record, graph_summary

    found = Graph(read_model(options.model))
    if options.export:
        print(getattr(found, f"to_{options.export}")())
    elif options.json:
        _print_json(graph_record(found.causal))
    else:
        print(graph_summary(found.causal))
    _write(found, options)


def compare(options: Namespace) -> None:
    """Print the ranking."""
    from bayes_psem.fronts import comparison
    from bayes_psem.report.comparison import comparison_summary

    data, results = reading.read(options), {}
    stems = [Path(path).stem for path in options.models]
    for path, stem in zip(options.models, stems, strict=True):
        try:
            model = _model(options, read_model(path), data)
            results[stem if stems.count(stem) == 1 else path] = (
                model.sample(random_seed=options.seed, progressbar=sys.stderr.isatty())
                if options.criterion in ("loo", "waic")
                else model.fit()
            )
        except PsemError as error:
            raise type(error)(f"In '{path}':\n{error}") from None
    table = comparison.compare(results, options.criterion)
    if options.json:
        _print_json(plain(table))
    else:
        print(comparison_summary(table))


def power(options: Namespace) -> None:
    """Print the rejection rates."""
    from bayes_psem.fronts.power import power as simulate

    model = _only_model(options)
    models = {options.model: model} | {path: read_model(path) for path in options.test}
    found = simulate(
        model, models, options.n, replicates=options.replicates, random_seed=options.seed,
        workers=options.scheduler or options.cores, progressbar=sys.stderr.isatty(),
    )  # fmt: skip
    if options.json:
        _print_json(plain({"alpha": found.alpha, "rates": found.table, "notes": found.notes}))
    else:
        print(found)
    _write(found, options)
