"""Whether fits had the same rows, told from digests that a saved fit can hold without the rows."""

from collections.abc import Sequence
from hashlib import sha256
from itertools import combinations

import numpy as np
import pandas as pd

from mixqr.model._record import Record


def row_digests(record: Record) -> tuple[str, ...] | None:
    """One digest of the responses and weights in any order, and then some of which any one identifies the rows.

    Responses that mostly differ identify their rows. Tied ones do so only in their order, or with their index.
    """
    if record.source is None:
        return record.row_digests
    design, labels = record.source.problem.design, record.labels
    table = np.column_stack([design.y, design.weights, design.total_weights])
    if (bounds := design.bounds) is not None:
        table = np.column_stack([table, bounds.kinds, np.nan_to_num(bounds.upper - bounds.lower, posinf=0)])
    centre = np.quantile(table, 0.5, axis=0, method="lower")
    table = np.vstack([centre, table - centre]) + 0.0
    rounded = (table.view(np.uint64) + np.uint64(2**27)) >> np.uint64(
        28
    )  # seven digits, as a text file may keep
    hashes = pd.util.hash_pandas_object(pd.DataFrame(rounded), index=False).to_numpy()
    ordered = np.sort(hashes[1:])
    values = np.append(hashes[:1], ordered)
    if 2 * np.count_nonzero(np.diff(ordered)) > ordered.size:
        return _digest(values), _digest(values)
    levels = pd.DataFrame({at: labels.index.get_level_values(at) for at in range(labels.index.nlevels)})
    index = pd.util.hash_pandas_object(levels, index=False).to_numpy()
    return _digest(values), _digest(hashes), _digest(np.sort(index[labels.used]))


def have_same_rows(records: Sequence[Record]) -> bool:
    """For a fit that was saved without digests, only the response's name and the number of rows can be compared."""
    for (a, ours), (b, theirs) in combinations([(record, row_digests(record)) for record in records], 2):
        if ours is None or theirs is None:
            if (a.labels.response, a.nobs) != (b.labels.response, b.nobs):
                return False
        elif ours[0] != theirs[0] or set(ours[1:]).isdisjoint(theirs[1:]):
            return False
    return True


def _digest(hashes: np.ndarray) -> str:
    return sha256(hashes.astype("<u8").tobytes()).hexdigest()[:16]
