"""A large Dask frame: what it can take, its partitions of whole groups, and a sample of those groups."""

import ast
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import IncompatibleError
from mixqr.formula._expressions import Expression, Vocabulary
from mixqr.formula._functions import BUILT_IN
from mixqr.formula._matrices import MOST_COLUMNS
from mixqr.formula._new_rows import read_as_labels
from mixqr.formula._parse import ParsedFormula, parse_formula
from mixqr.model._components import Family
from mixqr.model._traits import has_likelihood, has_thresholds, linear_form, name_of, working_model

Output = TypeVar("Output")

MOST_COLLECTED = 2_000_000  # rows
SAMPLE_ROWS, SAMPLE_GROUPS = 250_000, 300  # at least
PARTITION_ROWS, CHUNK_ROWS = 500_000, 50_000
_GROUPS_PER_CELL = 30
_KEY = "mixqr group hash"
_BY_ROW = (
    "I c cbind offset ifelse factor as.factor C relevel log log2 log10 log1p exp sqrt abs sign sin cos "
    "pmin pmax round floor ceiling logit qlogis plogis"
)


def rows_if_large(data: Any) -> int | None:
    """The number of rows of a Dask frame that is not to be collected."""
    module = sys.modules.get("dask.dataframe")
    if module is None or not isinstance(data, module.DataFrame):
        return None
    return rows if (rows := len(data)) > MOST_COLLECTED else None


def refusal(cause: str) -> IncompatibleError:
    return IncompatibleError(
        f"a Dask frame of over {MOST_COLLECTED:,} rows is fitted in parts, which cannot take {cause}; "
        "to fit it in memory, pass data.compute()"
    )


def checked_formula(formula: str, frame: Any, family: Family, options: Mapping[str, bool]) -> ParsedFormula:
    """Refuse whatever does not add up over groups. `options` says which such arguments the caller gave."""
    if given := [name for name, is_given in options.items() if is_given]:
        raise refusal(", ".join(given))
    parsed = parse_formula(formula, Vocabulary(dict.fromkeys(map(str, frame.columns)), BUILT_IN))
    bars = parsed.bars
    terms = [(parsed.response,), parsed.offsets, *parsed.fixed, *(t for bar in bars for t in bar.effects)]
    calls = {name for term in terms for factor in term for name in _calls(factor)} - set(_BY_ROW.split())
    causes = {
        f"the family '{name_of(family)}'": not working_model(family)
        and (has_thresholds(family) or not has_likelihood(family)),
        "a censored or rounded response": parsed.censoring is not None,
        f"{listing(sorted(calls))} (compute each as a column of the frame)": bool(calls),
        "a model without a random-effects term": not bars,
        "absorbed effects or a covariance such as ar1()": any(bar.structure for bar in bars),
        "a grouping factor that is not a column": any(not f.column for bar in bars for f in bar.grouping),
        "crossed factors (write nested ones as (1|school/class))": any(
            not set(outer) <= set(inner) for outer, inner in pairwise(sorted(groupings(parsed), key=len))
        ),
        f"'{name_of(family)}' with more than a random intercept": not working_model(family)
        and linear_form(family) is not None
        and [bar.effects for bar in bars] != [((),)],
    }
    if cause := next((cause for cause, applies in causes.items() if applies), None):
        raise refusal(cause)
    return parsed


def _calls(factor: Expression) -> Iterator[str]:
    nodes = ast.walk(factor.tree)
    return (ast.unparse(node.func).removeprefix("np.") for node in nodes if isinstance(node, ast.Call))


def groupings(parsed: ParsedFormula) -> list[list[str]]:
    """The columns of each random-effects term's grouping."""
    return [[str(factor.column) for factor in bar.grouping] for bar in parsed.bars]


class Shuffled:
    """The model's columns in partitions of whole outermost groups. Their order depends on their content alone."""

    def __init__(self, frame: Any, parsed: ParsedFormula, rows: int) -> None:
        self._parsed, self.rows, outer = parsed, rows, min(groupings(parsed), key=len)
        frame = frame.rename(columns=str)[parsed.columns].dropna()
        frame = frame.shuffle(on=outer, npartitions=-(-rows // PARTITION_ROWS), ignore_index=True)
        meta = frame._meta.assign(**{_KEY: np.zeros(0, np.uint64)}).reset_index(drop=True)
        self._frame = frame.map_partitions(_in_order, outer, meta=meta).persist()
        self._partitions = self._frame.to_delayed()

    def map(self, function: Callable[[pd.DataFrame], Output | None]) -> list[Output]:
        """One pass. The function gets chunks of whole groups, and must change nothing."""
        found = self._by_partition(partial(_by_chunk, function, CHUNK_ROWS))
        return [each for some in found for each in some if each is not None]

    def _by_partition(self, function: Callable[[pd.DataFrame], Output]) -> Sequence[Output]:
        from dask.base import compute
        from dask.delayed import delayed

        return compute(*map(delayed(function), self._partitions))

    def sample(self) -> pd.DataFrame:
        """The groups of lowest hash, and some more for each level, or combination of levels, that a term has."""
        parsed = self._parsed
        terms = [(parsed.response,), *parsed.fixed, *(term for bar in parsed.bars for term in bar.effects)]
        cells = [
            {name: name in read_as_labels(factor) for factor in term for name in factor.columns}
            for term in terms
            if any(factor.columns for factor in term)
        ]
        counts, *found = zip(*self._by_partition(partial(_survey, cells)), strict=True)
        kept = np.concatenate([_lowest(pd.concat(each))["key"] for each in found])
        share = max(SAMPLE_ROWS / self.rows, SAMPLE_GROUPS / max(sum(counts), 1))
        sample = self._frame.map_partitions(_sampled, share, kept, meta=self._frame._meta)
        if (size := len(sample)) > MOST_COLLECTED:
            raise refusal(f"groups so large that a sample of them has {size:,} rows")
        return sample.compute().sort_values(_KEY, kind="stable", ignore_index=True).drop(columns=_KEY)


def _hashes(rows: pd.DataFrame) -> np.ndarray:
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def _in_order(rows: pd.DataFrame, outer: list[str]) -> pd.DataFrame:
    keys = _hashes(rows[outer])
    return rows.assign(**{_KEY: keys}).iloc[np.lexsort((_hashes(rows), keys))].reset_index(drop=True)


def _by_chunk(function: Callable[[pd.DataFrame], Output], size: int, rows: pd.DataFrame) -> list[Output]:
    keys = rows[_KEY].to_numpy()
    places = np.linspace(0, len(keys), -(-len(keys) // size), endpoint=False).astype(int)
    cuts = np.unique([*np.searchsorted(keys, keys[places]), len(keys)])
    return [function(rows.iloc[start:stop]) for start, stop in pairwise(cuts)]


def _survey(terms: Sequence[Mapping[str, bool]], rows: pd.DataFrame) -> list[Any]:
    """The number of groups, and each term's `_lowest`. Of a number it only matters whether it is zero."""
    found: list[Any] = [rows[_KEY].nunique()]
    for term in terms:
        values = {
            name: rows[name] != 0 if rows[name].dtype.kind in "iufmM" and not is_label else rows[name]
            for name, is_label in term.items()
        }
        cells = pd.DataFrame({"cell": _hashes(pd.DataFrame(values)), "key": rows[_KEY].to_numpy()})
        if cells["cell"].nunique() > MOST_COLUMNS:
            raise refusal(f"over {MOST_COLUMNS:,} levels of {listing(term)}")
        found.append(_lowest(cells))
    return found


def _lowest(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.drop_duplicates().sort_values("key").groupby("cell").head(_GROUPS_PER_CELL)


def _sampled(rows: pd.DataFrame, share: float, kept: np.ndarray) -> pd.DataFrame:
    keys = rows[_KEY].to_numpy()
    return rows[(keys / 2.0**64 <= share) | np.isin(keys, kept)]
