"""The command line. Results go to standard output; progress and warnings go to standard error."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence

import mixqr

__all__ = ["main"]

_EXAMPLE = "example:"
_FIT_EPILOG = """\
examples:
  mixqr fit "pain ~ R*T + (1|id)" example:pain --tau 0.25 0.5 0.75
  mixqr fit "log(wage) ~ age + sex + (1|firm)" wages.csv --law laplace
  mixqr fit "score ~ week + (1|pupil)" school.xlsx --sheet Scores
  mixqr fit "y ~ x + (1|id)" study.csv --format csv > coefficients.csv

exit status: 0 on success, 1 if a fit did not converge, 2 for bad input"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run `mixqr` with these arguments, and return its exit status."""
    arguments = _parser().parse_args(argv)
    _set_output()
    try:
        status = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except mixqr.MixqrError as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 141


def _script() -> int:
    """`main` for a process of its own.

    Collecting garbage during imports and at exit would take a third of a small fit's time.
    """
    gc.set_threshold(500_000)
    try:
        return main()
    finally:
        gc.freeze()


def _set_output(encoding: str | None = None) -> None:
    """Letters that the encoding lacks are written as escapes."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(encoding=encoding, errors="backslashreplace")


def _say(kind: str, message: object) -> None:
    print(f"mixqr: {kind}: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mixqr", description="Quantile mixed models from an R-style formula."
    )
    parser.add_argument("--version", action="version", version=f"mixqr {mixqr.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    fit = commands.add_parser(
        "fit",
        help="fit a model to a table and print its summary",
        description="Fit a model to a table and print its summary.",
        epilog=_FIT_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    fit.set_defaults(run=_fit)
    fit.add_argument("formula", help='the model, in quotes, such as "y ~ x + (1|id)"')
    fit.add_argument(
        "data",
        help="a CSV, Excel, Parquet, Stata or SPSS file, - for standard input, or example:NAME",
    )

    model = fit.add_argument_group(
        "model", "`mixqr plugins` lists the components; write options as name(option=1)."
    )
    model.add_argument(
        "--tau", type=float, nargs="+", help="one or more quantiles between 0 and 1 (default: 0.5)"
    )
    model.add_argument("--family", default="ald", help="the law of the response (default: %(default)s)")
    model.add_argument("--law", default="normal", help="the law of the random effects (default: %(default)s)")
    model.add_argument("--penalty", help="a penalty on the coefficients, from a plugin")
    model.add_argument("--engine", default="auto", help="how to estimate (default: the most suitable)")
    model.add_argument(
        "--covariance",
        default="unstructured",
        help="of a bar term's effects: unstructured (default), diagonal, identity or compound",
    )

    data = fit.add_argument_group("rows")
    data.add_argument("--weights", metavar="COLUMN", help="multiplies each row's log density")
    data.add_argument("--group-weights", metavar="COLUMN", help="multiplies each group's log-likelihood")
    data.add_argument(
        "--missing",
        choices=["drop", "raise"],
        default="drop",
        help="drop rows with blanks (default), or refuse",
    )

    _add_file_options(fit)

    output = fit.add_argument_group("output")
    output.add_argument(
        "--se", default="auto", help="standard errors: auto (default), sandwich, model or none"
    )
    output.add_argument("--level", type=float, default=0.95, help="of the intervals (default: %(default)s)")
    output.add_argument(
        "--format",
        choices=["table", "csv", "json"],
        default="table",
        help="the whole summary (default), or the coefficients alone for another program",
    )

    running = fit.add_argument_group("running")
    running.add_argument("--seed", type=int, help="makes a random engine repeatable")
    running.add_argument("--n-jobs", type=int, metavar="N", help="threads to use (default: every core)")
    running.add_argument("--no-progress", action="store_true", help="show no progress on a terminal")

    description = "List the installed families, laws, penalties and engines, with their options."
    commands.add_parser(
        "plugins", help="list the installed components", description=description
    ).set_defaults(run=_plugins)
    return parser


def _add_file_options(command: argparse.ArgumentParser) -> None:
    file = command.add_argument_group(
        "reading the file", "Each is worked out from the file unless it is given."
    )
    file.add_argument("--sheet", help="a workbook's sheet, by name or by number from 1")
    file.add_argument("--delimiter", metavar="MARK", help="between fields: a mark, or tab or space")
    file.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    file.add_argument("--encoding", metavar="NAME", help="such as utf-8, cp1252 or cp1256")
    file.add_argument("--header-row", type=int, metavar="N", help="the row with the column names, from 1")
    file.add_argument("--footer-rows", type=int, metavar="N", help="rows at the end that are not data")
    file.add_argument(
        "--na",
        action="append",
        metavar="CODE",
        help="a code for missing, in place of NA and the like; repeatable",
    )
    file.add_argument(
        "--no-value-labels",
        dest="value_labels",
        action="store_false",
        default=None,
        help="keep the codes of labelled Stata and SPSS columns",
    )


def _table(arguments: argparse.Namespace) -> object:
    """The table that the arguments name, once standard error has been told how it was read."""
    from dataclasses import fields

    from mixqr.io._reading import Options, Reading
    from mixqr.io._tables import table_with_notes

    options = Options(**{option.name: getattr(arguments, option.name) for option in fields(Options)})
    if arguments.data.startswith(_EXAMPLE):
        Reading(f"'{arguments.data}'", options).accept_only("a built-in table")
        return mixqr.datasets.load(arguments.data.removeprefix(_EXAMPLE))
    table, notes = table_with_notes(arguments.data, options)
    for note in notes:
        _say("note" if note.warning is None else "warning", note.text)
    return table


def _fit(arguments: argparse.Namespace) -> int:
    from rich.console import Console

    from mixqr.io._export import as_csv, as_json

    if not 0 < arguments.level < 1:  # before a long fit, not after it
        raise mixqr.MixqrError(f"--level must lie between 0 and 1, such as 0.95, not {arguments.level:g}")
    passed_on = "tau family law penalty engine covariance weights group_weights missing seed n_jobs"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mixqr.MixqrWarning)
        result = mixqr.fit(
            arguments.formula,
            _table(arguments),
            se=None if arguments.se.lower() == "none" else arguments.se,
            progress=False if arguments.no_progress else None,
            **{name: getattr(arguments, name) for name in passed_on.split()},
        )
    warned = dict.fromkeys(str(warning.message) for warning in caught)
    for message in warned:
        _say("warning", message)

    if arguments.format == "table":
        Console().print(result.summary(arguments.level))
    else:
        table = result.tidy(arguments.level)
        if isinstance(result, mixqr.Result) and result.tau is not None:
            table.insert(0, "tau", result.tau)
        for note in result.notes:
            if note not in warned:
                _say("note", note)
        _set_output(encoding="utf-8")  # another program reads this, whatever the terminal can show
        sys.stdout.write((as_csv if arguments.format == "csv" else as_json)(table))
    return 0 if result.converged else 1


def _plugins(arguments: argparse.Namespace) -> int:
    from rich.console import Console

    from mixqr.registry._discovery import installed
    from mixqr.report._components import components_table

    Console().print(components_table(installed()))
    for failure in installed().failures:
        _say("warning", failure.strip("()"))
    return 0
