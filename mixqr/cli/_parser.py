"""The command line's arguments."""

import argparse

import mixqr
from mixqr.cli import _commands

_FIT_EPILOG = """\
examples:
  mixqr fit "pain ~ R*T + (1|id)" example:pain --tau 0.25 0.5 0.75
  mixqr fit "log(wage) ~ age + sex + (1|firm)" wages.csv --law laplace
  mixqr fit "score ~ week + (1|pupil)" school.xlsx --sheet Scores
  mixqr fit "y ~ x + (1|id)" study.csv --format csv > coefficients.csv
  mixqr fit "y ~ x + (1|id)" study.csv --tau 0.1 0.5 0.9 --save study.mixqr --plot study.png

exit status: 0 on success, 1 if a fit did not converge, 2 for bad input"""


def _tau(text: str) -> float | str:
    try:
        return text if text.casefold() == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"invalid float value: {text!r}") from None


def parser() -> argparse.ArgumentParser:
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
    fit.set_defaults(run=_commands.fit)
    fit.add_argument("formula", help='the model, in quotes, such as "y ~ x + (1|id)"')
    fit.add_argument(
        "data",
        help="a CSV, Excel, Parquet, Stata or SPSS file, - for standard input, or example:NAME",
    )

    model = fit.add_argument_group(
        "model", "`mixqr plugins` lists the components; write options as name(option=1)."
    )
    model.add_argument(
        "--tau",
        type=_tau,
        nargs="+",
        action="extend",
        help="one or more quantiles between 0 and 1, or auto for the likeliest (default: 0.5)",
    )
    model.add_argument(
        "--family", default="auto", help="the distribution of the response (default: %(default)s)"
    )
    model.add_argument("--law", default="normal", help="the law of the random effects (default: %(default)s)")
    model.add_argument("--penalty", help="a penalty on the coefficients, such as lasso")
    model.add_argument("--engine", default="auto", help="how to estimate (default: the most suitable)")
    model.add_argument(
        "--covariance",
        default="unstructured",
        help="of a random-effects term's effects: unstructured (default), diagonal, identity or compound",
    )
    model.add_argument("--scale", metavar="FORMULA", help='what the scale follows, such as "~ x + (1|id)"')

    data = fit.add_argument_group("rows")
    data.add_argument("--weights", metavar="COLUMN", help="multiplies each row's log density")
    data.add_argument(
        "--group-weights",
        metavar="COLUMN",
        action="append",
        help="multiplies each group's log-likelihood; for nested factors, give FACTOR=COLUMN once for each",
    )
    data.add_argument(
        "--weight-type",
        choices=["auto", "frequency", "sampling"],
        default="auto",
        help="whether weights count rows and groups, or are a survey's (default: by their values)",
    )
    data.add_argument(
        "--missing",
        choices=["drop", "raise"],
        default="drop",
        help="drop rows with missing values (default), or refuse",
    )

    _add_file_options(fit)

    output = fit.add_argument_group("output")
    output.add_argument(
        "--se",
        default="auto",
        help="standard errors: auto (default), sandwich, model, none, or \"bootstrap(replicates=200, kind='groups')\"",
    )
    output.add_argument(
        "--cluster",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="one or two columns whose clusters are the units of the standard errors",
    )
    output.add_argument(
        "--hausman", action="store_true", help="test that the random effects are unrelated to the covariates"
    )
    _add_report_options(output)
    output.add_argument("--save", metavar="FILE", help="keep the fit, for `mixqr predict`")
    output.add_argument("--save-rows", action="store_true", help="put the fitted rows in that file too")
    output.add_argument(
        "--save-no-groups", action="store_true", help="put nothing about any one group in that file"
    )
    output.add_argument(
        "--overwrite", action="store_true", help="let --save replace a file that is not a saved fit"
    )
    output.add_argument(
        "--calibrated",
        action="store_true",
        help="correct the saved or drawn prediction intervals on left-out rows and groups",
    )
    output.add_argument("--plot", metavar="FILE", help="draw the fit, as .png, .pdf or .svg")
    output.add_argument(
        "--plot-kind", metavar="KIND", help="such as curves or residuals (default: what suits the fit)"
    )

    _add_journal_options(fit)

    running = fit.add_argument_group("running")
    running.add_argument("--seed", type=int, help="makes a random engine or a bootstrap repeatable")
    running.add_argument("--n-jobs", type=int, metavar="N", help="threads to use (default: every core)")
    running.add_argument(
        "--scheduler", metavar="ADDRESS", help="the Dask scheduler that fits a folder of Parquet files"
    )
    running.add_argument("--no-progress", action="store_true", help="show no progress on a terminal")

    _add_predict(commands)
    _add_effects(commands)
    _add_compare(commands)

    description = "List the installed families, laws, penalties and engines, with their options."
    commands.add_parser(
        "plugins", help="list the installed components", description=description
    ).set_defaults(run=_commands.plugins)
    return parser


def _add_predict(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    predict = commands.add_parser(
        "predict",
        help="predict for new rows from a saved fit",
        description="Print one prediction for each row of a table, from a fit that was saved with --save.",
    )
    predict.set_defaults(run=_commands.predict)
    predict.add_argument("fit", help="the saved fit")
    predict.add_argument("data", help="the new rows, in any form that `mixqr fit` reads")
    predict.add_argument(
        "--effects",
        choices=["auto", "predictive", "group", "population", "marginal"],
        default="auto",
        help="predictive: a new response's quantile, given its group's rows; group: the group's own effects; "
        "population: none; marginal: integrated out (default: predictive for a quantile, else group)",
    )
    predict.add_argument(
        "--new-groups",
        choices=["warn", "population", "raise"],
        default="warn",
        help="an unseen group gets the population value, with a warning (default) or without; or is refused",
    )
    predict.add_argument(
        "--type",
        choices=["response", "link", "class", "original"],
        default="response",
        help="(default: %(default)s)",
    )
    predict.add_argument("--level", type=float, help="add intervals at this level, such as 0.95")
    predict.add_argument(
        "--range",
        type=float,
        metavar="LEVEL",
        help="where a new response will fall, with a chance such as 0.9",
    )
    predict.add_argument(
        "--centiles", action="store_true", help="each row's response as a centile and a z-score"
    )
    predict.add_argument("--history", metavar="FILE", help="earlier rows of groups that the fit has not seen")
    predict.add_argument(
        "--allow-crossing", action="store_true", help="do not put each row's quantiles in order"
    )
    predict.add_argument(
        "--keep",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns of the table to print too",
    )
    predict.add_argument("--format", choices=["csv", "json"], default="csv", help="(default: %(default)s)")
    _add_file_options(predict)


def _add_effects(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    effects = commands.add_parser(
        "effects",
        help="print a variable's average effect from a saved fit",
        description="Print a variable's slope, or the differences between its levels, averaged over a table's rows.",
    )
    effects.set_defaults(run=_commands.effects)
    effects.add_argument("fit", help="the saved fit")
    effects.add_argument("variable", help="a column of the model")
    effects.add_argument("data", nargs="?", help="the rows to average over (default: those of --save-rows)")
    kind = effects.add_mutually_exclusive_group()
    kind.add_argument(
        "--quantile",
        action="store_true",
        help="the effect on the whole population's quantile; needs --save-rows",
    )
    kind.add_argument(
        "--effects",
        choices=["population", "group", "marginal"],
        default="population",
        help="the random effects: none (default), each group's own, or integrated out",
    )
    effects.add_argument(
        "--at",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="a column and the values to hold it at; may be repeated",
    )
    effects.add_argument(
        "--type", choices=["response", "link", "original"], default="response", help="(default: %(default)s)"
    )
    effects.add_argument(
        "--compare",
        choices=["reference", "pairwise", "sequential"],
        default="reference",
        help="which levels are compared (default: each with the first)",
    )
    effects.add_argument("--exponentiate", action="store_true", help="show ratios")
    effects.add_argument("--adjust", choices=["holm", "max-t"], help="for the number of comparisons")
    _add_report_options(effects.add_argument_group("output"))
    _add_file_options(effects)


def _add_compare(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    compare = commands.add_parser(
        "compare",
        help="print saved fits side by side",
        description="Print one or more fits that were saved with --save, side by side.",
    )
    compare.set_defaults(run=_commands.compare)
    compare.add_argument("fits", nargs="+", metavar="FIT", help="a saved fit")
    compare.add_argument("--pool", action="store_true", help="combine fits to several imputations into one")
    output = compare.add_argument_group("output")
    output.add_argument(
        "--names", nargs="+", action="extend", metavar="NAME", help="a heading for each fit and tau"
    )
    _add_report_options(output)
    _add_journal_options(compare)


def _add_report_options(output: argparse._ArgumentGroup) -> None:
    output.add_argument("--level", type=float, default=0.95, help="of the intervals (default: %(default)s)")
    output.add_argument(
        "--format",
        choices=["table", "csv", "json", "markdown", "latex", "html"],
        default="table",
        help="csv and json hold the coefficients alone, the others the whole summary (default: %(default)s)",
    )


def _add_journal_options(command: argparse.ArgumentParser) -> None:
    table = command.add_argument_group(
        "a table for a journal",
        "Any of these gives one table, with the counts of rows and groups at its foot.",
    )
    table.add_argument("--digits", type=int, metavar="N", help="the decimals of the estimates")
    table.add_argument(
        "--stars",
        type=float,
        nargs="*",
        metavar="P",
        help="mark p-values below these (default: 0.05 0.01 0.001)",
    )
    table.add_argument("--below", choices=["interval", "se"], help="below each estimate (default: interval)")
    table.add_argument("--exponentiate", action="store_true", help="show rate or odds ratios")
    table.add_argument(
        "--labels", nargs="+", action="extend", metavar="NAME=TEXT", help="text to show for a row's name"
    )
    table.add_argument(
        "--keep",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the coefficients or terms to show, in order",
    )
    table.add_argument(
        "--row",
        nargs="+",
        action="append",
        metavar=("NAME", "CELL"),
        help="a row of your own; may be repeated",
    )
    table.add_argument("--notes", action="store_true", help="keep the formula and the notes around the table")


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
