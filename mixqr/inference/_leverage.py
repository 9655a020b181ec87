"""Notes on coefficients that rest on so few groups that a jackknife over groups cannot judge them."""

from collections.abc import Mapping, Sequence

import numpy as np

from mixqr._wording import count, listing
from mixqr.errors import MixqrWarning
from mixqr.inference._jackknife import Jackknife, inverse_root
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray

# The sum of the groups' squared shares in a coefficient, beyond that of equal groups. One group with 55% of the
# information reaches it, and so do two with 39% each, or three with all of it.
_RULING = 0.3


def leverage_notes(
    found: Jackknife,
    H: FloatArray,
    beta_map: FloatArray,
    design: Design,
    labels: Mapping[str, Sequence[object]],
) -> list[Note]:
    """H is the curvature in beta, and `beta_map` leads to the caller's coefficients. `labels` name the groups."""
    if not (len(found.lone) or len(found.heavy.groups)):
        return []
    clustering = design.clustering
    assert clustering is not None
    in_errors = beta_map.T / np.linalg.norm(beta_map @ inverse_root(H, len(H)), axis=1)
    names, notes = np.array(design.columns, object), []

    moves = np.abs(found.lone @ in_errors)
    if (is_lone := (moves > 0.5 * moves.max(axis=1, keepdims=True)).any(axis=0)).any():
        text = f"One group of '{clustering.name}' alone determines {listing(names[is_lone])}"
        notes.append(Note(f"{text}, so the standard error is too small.", MixqrWarning))

    groups, codes = np.unique(found.heavy.groups, return_inverse=True)
    shares = np.zeros((groups.size, names.size))
    np.add.at(shares, codes, found.heavy.shares[:, None] * (found.heavy.directions @ in_errors) ** 2)
    is_ruled = (np.sum(shares**2, axis=0) > _RULING + 1 / found.groups) & ~is_lone
    if is_ruled.any():
        ruling = groups[(shares[:, is_ruled] > shares[:, is_ruled].max(axis=0) / 2).any(axis=1)]
        rows = f"with {count(int(np.isin(clustering.codes, ruling).sum()), 'row')} of {len(design.y):,}"
        known = labels.get(clustering.name)
        which = rows if known is None else f"{listing((known[at] for at in ruling), 3)}, {rows}"
        text = (
            f"Most of what is known of {listing(names[is_ruled])} comes from "
            f"{'one group' if ruling.size == 1 else count(ruling.size, 'group')} of '{clustering.name}' ({which}). "
            "Leaving out one group then rules the jackknife, so the standard error can be far too large or too small. "
            "Compare it with that of se='model'."
        )
        notes.append(Note(text))
    return notes
