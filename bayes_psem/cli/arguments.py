"""The commands and their options."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError

from bayes_psem.cli import reading
from bayes_psem.version import __version__


def _json(command: ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON in place of text")


def _plot(command: ArgumentParser) -> None:
    command.add_argument(
        "--plot",
        metavar="FILE",
        help="draw the figure to a .png, .svg or .pdf; a diagram also to a .pptx",
    )


def _model(command: ArgumentParser) -> None:
    command.add_argument("model", metavar="MODEL", help="a text file that holds the model")


def _data(command: ArgumentParser, several: bool = True) -> None:
    about = (
        "a table, with one row per observation" + "; or several, such as plots and sites" * several
    )
    command.add_argument("data", metavar="DATA", nargs="+" if several else 1, help=about)
    command.add_argument(
        "--join", action="append", default=[], metavar="FILE",
        help="one more table, joined on the columns of levels; may be repeated",
    )  # fmt: skip
    command.add_argument("--group", metavar="COL", help="give each level of COL its own parameters")
    command.add_argument("--tree", metavar="FILE", help="a Newick or Nexus file, for phylo()")
    command.add_argument("--neighbours", metavar="FILE", help="a table of from and to, for sar()")
    command.add_argument(
        "--missing",
        default="drop",
        metavar="HOW",
        help="drop (the default), district, fiml or impute",
    )

    reading.add_options(command)


def _supplied(text: str) -> tuple[str, float]:
    claim, _, p = text.rpartition("=")
    try:
        return claim, float(p)
    except ValueError:
        raise ArgumentTypeError(
            f"give a claim and its p, as in 'a _||_ b=0.3', not {text!r}"
        ) from None


def _analysis(command: ArgumentParser) -> ArgumentParser:
    for part in (_model, _data, _json, _plot):
        part(command)
    command.add_argument("--save", metavar="FILE", help="save the result, for bayes_psem.load")
    command.add_argument("--report", metavar="FILE", help="write a self-contained HTML report")
    command.add_argument(
        "--export", dest="folder", metavar="FOLDER",
        help="write tables, figures and methods for a manuscript",
    )  # fmt: skip
    command.add_argument(
        "--quadrature", type=int, metavar="N",
        help="points for each random effect; 1 is Laplace's method (default: as many as needed)",
    )  # fmt: skip
    add = command.add_argument_group("the m-sep test").add_argument
    add("--test", default="wald", help="wald (the default), lrt, smooth or gcm")
    add(
        "--direction", action="append", metavar="WAY",
        help="conserve, or a claim's response as in 'y1 <- y2'; may be repeated",
    )  # fmt: skip
    add(
        "--drop", action="append", default=[], metavar="CLAIM",
        help="leave out a claim, as in 'a _||_ b'; may be repeated",
    )  # fmt: skip
    add(
        "--p-value", action="append", default=[], type=_supplied, metavar="CLAIM=P",
        help="your own p-value for a claim; may be repeated",
    )  # fmt: skip
    add(
        "--bootstrap",
        type=int,
        default=0,
        metavar="N",
        help="take its p from N simulated data sets",
    )
    return command


def parser() -> ArgumentParser:
    """The parser of the whole command line."""
    top = ArgumentParser(prog="bayes-psem", description="Piecewise structural equation models.")
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = _analysis(command("fit", "estimate the paths, and run both tests of fit"))
    fit.add_argument("--method", default="ml", help="ml (the default), map, reml or ifm")
    fit.add_argument("--seed", type=int, metavar="N", help="a seed for --bootstrap")

    sample = _analysis(command("sample", "the same, and then the posterior with LOO and WAIC"))
    for name, default, meaning in (
        ("draws", 1000, "draws kept from each chain"),
        ("tune", 1000, "tuning draws of each chain"),
        ("chains", 4, "number of chains"),
        ("cores", None, "cores to use (default: all)"),
        ("seed", None, "a seed, which makes the run repeatable"),
    ):
        meaning += f" (default: {default})" if default else ""
        sample.add_argument(f"--{name}", type=int, default=default, metavar="N", help=meaning)
    graph = command("graph", "show the MAG, the districts and the claims, with no data")
    _model(graph)
    _json(graph)
    _plot(graph)
    graph.add_argument("--export", choices=["dot", "dagitty"], help="print the graph in this form")

    compare = command("compare", "rank models of the same data")
    _data(compare, several=False)
    compare.add_argument("models", metavar="MODEL", nargs="+", help="two or more text files")
    _json(compare)
    compare.add_argument(
        "--criterion", default="aicc", choices=["aic", "aicc", "bic", "loo", "waic"],
        help="loo and waic sample each model (default: aicc)",
    )  # fmt: skip
    compare.add_argument("--seed", type=int, metavar="N", help="a seed for sampling")

    power = command("power", "simulate from the fitted model, and count how often its tests reject")
    for add in (_model, _data, _json, _plot):
        add(power)
    power.add_argument(
        "--n", type=int, nargs="+", metavar="N", help="sample sizes (default: the data's)"
    )
    power.add_argument(
        "--test", nargs="+", default=[], metavar="MODEL", help="other models to test too"
    )
    power.add_argument("--replicates", type=int, default=500, metavar="N", help="default: 500")
    power.add_argument(
        "--seed", type=int, metavar="N", help="a seed, which makes the run repeatable"
    )
    where = power.add_mutually_exclusive_group()
    where.add_argument("--cores", type=int, metavar="N", help="cores to use (default: all)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    return top
