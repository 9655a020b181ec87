"""The columns that `cluster=` names, as clusterings of the rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from mixqr._wording import count, listing, suggestion
from mixqr.errors import DataError, MixqrError
from mixqr.formula._grouping import Grouping, factorize
from mixqr.formula._table import Rows, Table
from mixqr.model._design import Clustering, RandomTerm


def cluster_columns(given: object, table: Table) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise MixqrError(
            "cluster must be a column's name, or a list of two; add an array to the data as a column"
        )
    if len(names := list(dict.fromkeys(names))) > 2:
        raise MixqrError(f"cluster takes one column or two, not {len(names):,}: {listing(names)}")
    for name in names:
        if name not in table.names:
            raise DataError(f"cluster: there is no column '{name}'; {suggestion(name, table.names)}")
    return names


def build_clusterings(
    names: Sequence[str], rows: Rows, terms: Sequence[RandomTerm], groupings: Mapping[str, Grouping]
) -> tuple[Clustering, ...]:
    """Rows that share an effect are dependent, so the clusterings must hold some factor's groups whole.

    A factor that crosses them then counts as a further clustering.
    """
    found = []
    for name in names:
        codes, labels = factorize(rows.column(name))
        if len(labels) < 2:
            raise DataError(
                f"cluster: '{name}' has only one value ({labels[0]}) among the rows in use, and a standard error "
                "needs at least two clusters"
            )
        found.append(Clustering(name, codes, len(labels)))
    terms = [term for term in terms if not term.is_flat]
    if found and terms and not any(term.clustering.is_within(each) for term in terms for each in found):
        term = terms[0]
        splits = " and ".join(_split(term, groupings[term.group], each) for each in found)
        raise DataError(
            f"the groups of '{term.group}' lie within no clustering: {splits}. Rows that share an effect are "
            f"dependent, so cluster by '{term.group}' too, or by something that holds its groups whole"
        )
    return tuple(found)


def _split(term: RandomTerm, grouping: Grouping, clustering: Clustering) -> str:
    pairs = np.unique(term.codes * clustering.n_groups + clustering.codes)
    spans = np.bincount(pairs // clustering.n_groups)
    at = int(np.argmax(spans > 1))
    return f"group '{grouping.labels[at]}' is in {count(int(spans[at]), 'cluster')} of '{clustering.name}'"
