"""What each command does. Heavy imports wait until a command needs them."""

import argparse
import os
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import mixqr

_EXAMPLE = "example:"


def set_output(encoding: str | None = None) -> None:
    """Letters that the encoding lacks are written as escapes."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(encoding=encoding, errors="backslashreplace")


def say(kind: str, message: object) -> None:
    print(f"mixqr: {kind}: {message}", file=sys.stderr)


def _reading_options(arguments: argparse.Namespace) -> Any:
    from dataclasses import fields

    from mixqr.io.tables._reading import Options

    return Options(**{option.name: getattr(arguments, option.name) for option in fields(Options)})


@contextmanager
def _fitted_table(arguments: argparse.Namespace) -> Iterator[Any]:
    """A folder of Parquet files is a Dask frame, and any scheduler serves it meanwhile."""
    from mixqr.io.tables._reading import Reading

    folder = Path(arguments.data).expanduser()
    patterns = "*.parquet", "*=*/**/*.parquet"  # its own files, or those of its partitions by a column
    if not (folder.is_dir() and any(any(folder.glob(each)) for each in patterns)):
        if arguments.scheduler is not None:
            raise mixqr.MixqrError(f"--scheduler needs a folder of .parquet files, not '{arguments.data}'")
        yield _table(arguments)
        return
    Reading(f"'{arguments.data}'", _reading_options(arguments)).accept_only("a folder of Parquet files")
    try:
        import dask.dataframe as dd
        from distributed import Client
    except ImportError:
        raise mixqr.MixqrError("a folder of Parquet files needs Dask: pip install 'mixqr[dask]'") from None
    from mixqr.distributed._frame import rows_if_large

    with nullcontext() if arguments.scheduler is None else Client(arguments.scheduler):
        frame = dd.read_parquet(folder.resolve())
        for flag in ("save_rows", "calibrated", "hausman"):
            if getattr(arguments, flag) and rows_if_large(frame):
                raise mixqr.MixqrError(
                    f"--{flag.replace('_', '-')} needs the rows in memory, and this folder is fitted in parts"
                )
        yield frame


def _table(arguments: argparse.Namespace, as_text: Collection[str] = ()) -> Any:
    """The table that the arguments name, once standard error has been told how it was read."""
    from mixqr.io.tables._formats import table_with_notes
    from mixqr.io.tables._reading import Reading

    options = _reading_options(arguments)
    if arguments.data.startswith(_EXAMPLE):
        Reading(f"'{arguments.data}'", options).accept_only("a built-in table")
        return mixqr.datasets.load(arguments.data.removeprefix(_EXAMPLE))
    table, notes = table_with_notes(arguments.data, options, as_text)
    for note in notes:
        say("note" if note.warning is None else "warning", note.text)
    return table


@contextmanager
def _warnings_said() -> Iterator[list[str]]:
    """Afterwards, the list holds the warnings, and each has been written once to standard error."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mixqr.MixqrWarning)
        yield said
    said += dict.fromkeys(str(warning.message) for warning in caught)
    for message in said:
        say("warning", message)


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before a long fit, not after it."""
    from mixqr.io._writing import check_writable
    from mixqr.report._journal_options import journal_options

    journal_options(**_journal(arguments, []))
    if not 0 < arguments.level < 1:
        raise mixqr.MixqrError(f"--level must lie between 0 and 1, such as 0.95, not {arguments.level:g}")
    for flag in ("save_rows", "save_no_groups", "overwrite"):
        if getattr(arguments, flag) and arguments.save is None:
            raise mixqr.MixqrError(f"--{flag.replace('_', '-')} needs --save FILE")
    if arguments.save_rows and arguments.save_no_groups:
        raise mixqr.MixqrError("the rows name their groups, so --save-rows does not go with --save-no-groups")
    if arguments.calibrated and arguments.save is None and arguments.plot is None:
        raise mixqr.MixqrError(
            "--calibrated changes prediction intervals and centiles alone, so it needs --save FILE or --plot FILE"
        )
    if arguments.plot_kind and arguments.plot is None:
        raise mixqr.MixqrError("--plot-kind needs --plot FILE")
    taken = [os.path.realpath(os.path.expanduser(arguments.data))]
    for path in (path for path in (arguments.save, arguments.plot) if path is not None):
        if (target := str(check_writable(path))) in taken:
            raise mixqr.MixqrError(f"'{path}' is already the data or another output; choose another name")
        taken.append(target)
    if arguments.save is not None and not arguments.overwrite:
        from mixqr.io.saved._saving import check_replaceable

        check_replaceable(arguments.save, "--overwrite")
    if arguments.plot is not None:
        from mixqr.report._plots import check_plot

        check_plot(arguments.plot_kind, arguments.plot)


def _show(renderable: Any) -> None:
    from rich.console import Console

    class Strict(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError  # rich would exit with 1, which here means no convergence

    Strict().print(renderable)


def _group_weights(given: list[str], columns: list[str]) -> str | dict[str, str] | None:
    """A column, or FACTOR=COLUMN for each of several factors. A column's own name may hold an equals sign."""
    pairs = dict(each.partition("=")[::2] for each in given if "=" in each and each not in columns)
    if not pairs and len(given) < 2:
        return given[0] if given else None
    if len(pairs) < len(given):
        raise mixqr.MixqrError("--group-weights takes one column, or FACTOR=COLUMN once for each factor")
    return pairs


def fit(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments)
    passed_on = (
        "tau family law penalty engine covariance scale weights weight_type cluster missing seed n_jobs"
    )
    options = {name: getattr(arguments, name) for name in passed_on.split()}
    if arguments.tau is not None and len(arguments.tau) == 1:
        options["tau"] = arguments.tau[0]
    with _warnings_said() as warned, _fitted_table(arguments) as table:
        result = mixqr.fit(
            arguments.formula,
            table,
            group_weights=_group_weights(arguments.group_weights or [], list(table.columns)),
            se=None if arguments.se.lower() == "none" else arguments.se,
            progress=False if arguments.no_progress else None,
            **options,
        )
        if arguments.calibrated:
            result = result.calibrated(progress=False if arguments.no_progress else None)
    if arguments.save is not None:
        result.save(
            arguments.save,
            rows=arguments.save_rows,
            groups=not arguments.save_no_groups,
            overwrite=arguments.overwrite,
        )
    summary = result.summary(arguments.level, **_journal(arguments, [result]))
    if arguments.hausman:
        summary = _with_hausman(summary, result, False if arguments.no_progress else None)
    _report(summary, arguments.format, warned)
    if arguments.plot is not None:
        with _warnings_said():
            result.plot(arguments.plot_kind, arguments.plot, level=arguments.level)
    return 0 if result.converged else 1


def _with_hausman(summary: Any, result: Any, progress: bool | None) -> Any:
    from dataclasses import replace

    with _warnings_said():
        statistic, df, df_denominator, p = result.hausman(progress=progress)
    outcome = f"F({df:g}, {df_denominator:g}) = {statistic:.4g}, p = {p:.3g}"
    text = f"Hausman's test that the effects are unrelated to the covariates: {outcome}."
    return replace(summary, _notes=(*summary._notes, text))


def compare(arguments: argparse.Namespace) -> int:
    with _warnings_said() as warned:
        loaded = [mixqr.load(path) for path in arguments.fits]
    results: list[Any] = [mixqr.pool(loaded)] if arguments.pool else loaded
    options = _journal(arguments, results)
    summary = mixqr.compare(*results, names=arguments.names, level=arguments.level, **options)
    _report(summary, arguments.format, warned)
    return 0 if all(result.converged for result in results) else 1


def _journal(arguments: argparse.Namespace, results: Sequence[Any]) -> dict[str, Any]:
    """The arguments of `summary` that make a table for a journal."""
    from mixqr.report._journal import row_names

    options = {
        name: getattr(arguments, name) for name in ("digits", "below", "exponentiate", "keep", "notes")
    }
    options["rows"] = arguments.row and {name: cells for name, *cells in arguments.row}
    options["stars"] = arguments.stars or arguments.stars is not None
    if arguments.labels is None:
        return options | {"labels": None}
    names = row_names([record for result in results for record in result._records])
    return options | {"labels": dict(_label(pair, names) for pair in arguments.labels)}


def _label(pair: str, names: Sequence[str]) -> tuple[str, str]:
    """NAME=TEXT, where either may hold an equals sign of its own."""
    if "=" not in pair:
        raise mixqr.MixqrError(f"--labels takes NAME=TEXT, such as 'age=Age (years)', not '{pair}'")
    name = max((name for name in names if pair.startswith(f"{name}=")), key=len, default=pair.split("=")[0])
    return name, pair[len(name) + 1 :]


def _report(summary: Any, form: str, warned: Collection[str]) -> None:
    if form == "table":
        _show(summary)
        return
    for note in summary._notes if form in ("csv", "json") else ():
        if note not in warned:
            say("note", note)
    _write(getattr(summary, f"to_{form}")())


def _write(text: str) -> None:
    set_output(encoding="utf-8")  # another program reads this, whatever the terminal can show
    sys.stdout.write(text)


def predict(arguments: argparse.Namespace) -> int:
    from mixqr.io._export import as_csv, as_json

    result = mixqr.load(arguments.fit)
    coding = result._records[0].labels.coding
    # A kept code such as 007 stays text, unless the model needs its numbers.
    table = _table(
        arguments, [*coding.text_columns, *(name for name in arguments.keep if name not in coding.numeric)]
    )
    if unclear := [name for name in arguments.keep if list(table.columns).count(name) != 1]:
        raise mixqr.MixqrError(f"--keep: the table has no single column '{unclear[0]}'")
    history = arguments.history
    if history is not None:
        history = _table(argparse.Namespace(**{**vars(arguments), "data": history}), coding.text_columns)
    with _warnings_said():
        answer = _predictions if arguments.range is None and not arguments.centiles else _ranges
        predicted = answer(result, table, history, arguments)
    kept = table[list(dict.fromkeys(arguments.keep))]
    floats = kept.select_dtypes(float).items()  # one missing value turns whole numbers into floats
    kept = kept.assign(**{name: values.convert_dtypes() for name, values in floats})
    predicted = kept.rename(columns={name: f"{name}_data" for name in predicted}).join(predicted)
    _write((as_csv if arguments.format == "csv" else as_json)(predicted))
    return _status_of_saved(result)


def _predictions(result: Any, table: Any, history: Any, arguments: argparse.Namespace) -> Any:
    options = {"new_groups": arguments.new_groups, "type": arguments.type}
    options |= {} if arguments.effects == "auto" else {"effects": arguments.effects}
    options |= {} if history is None else {"history": history}
    is_single = isinstance(result, mixqr.Result)
    if arguments.level is None:
        if is_single:
            predicted = result.predict(table, **options)
            return predicted.to_frame() if predicted.ndim == 1 else predicted.rename(columns=str)
        predicted = result.predict(table, noncrossing=not arguments.allow_crossing, **options)
        return predicted.set_axis([f"{tau:g}" for tau in result], axis=1)
    if is_single and history is not None:
        raise mixqr.MixqrError(
            "with one tau, --level does not go with --history; for a new response, use --range"
        )
    if arguments.allow_crossing and not is_single:
        raise mixqr.MixqrError("--level does not go with --allow-crossing")
    return result.predict_interval(table, arguments.level, **options)


def _ranges(result: Any, table: Any, history: Any, arguments: argparse.Namespace) -> Any:
    """With both a range and centiles, they have the same effects."""
    if arguments.level is not None or arguments.allow_crossing:
        raise mixqr.MixqrError("--range and --centiles go with neither --level nor --allow-crossing")
    new_groups = "marginal" if arguments.new_groups == "population" else arguments.new_groups
    options = {"history": history, "type": arguments.type, "new_groups": new_groups}
    if arguments.range is not None or arguments.effects != "auto":  # a range is predictive already
        options["effects"] = "group" if arguments.effects in ("auto", "predictive") else arguments.effects
    if arguments.range is None:
        return result.centiles(table, **options)
    found = result.predict_range(table, arguments.range, **options)
    return found.join(result.centiles(table, **options)) if arguments.centiles else found


def effects(arguments: argparse.Namespace) -> int:
    result = mixqr.load(arguments.fit)
    coding = result._records[0].labels.coding
    table = None if arguments.data is None else _table(arguments, coding.text_columns)
    at = {name: _held_values(name, values, coding.numeric) for name, *values in arguments.at}
    options = {
        name: getattr(arguments, name) for name in ("type", "level", "compare", "exponentiate", "adjust")
    }
    with _warnings_said():
        if arguments.quantile:
            found = result.quantile_effects(arguments.variable, at, table, **options)
        else:
            found = result.average_effects(
                arguments.variable, at, table, effects=arguments.effects, **options
            )
    if arguments.format == "table":
        print(found)
    else:
        _write(getattr(found, f"to_{arguments.format}")())
    return _status_of_saved(result)


def _held_values(name: str, values: list[str], numeric: Collection[str]) -> list[Any]:
    if not values:
        raise mixqr.MixqrError(f"--at takes a column and then its values, as in --at {name} 1 2")
    try:
        return list(map(float, values)) if name in numeric else values
    except ValueError:
        raise mixqr.MixqrError(f"--at: '{name}' takes numbers, not '{' '.join(values)}'") from None


def _status_of_saved(result: Any) -> int:
    if not result.converged:
        say("warning", "the saved fit did not converge, so do not rely on these numbers")
    return 0 if result.converged else 1


def plugins(arguments: argparse.Namespace) -> int:
    from mixqr.registry._discovery import installed
    from mixqr.report._components import components_table

    _show(components_table(installed()))
    for failure in installed().failures:
        say("warning", failure.strip("()"))
    return 0
