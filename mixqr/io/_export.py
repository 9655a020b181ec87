"""Tables of coefficients for other programs to read."""

import json
import math

import pandas as pd


def as_csv(table: pd.DataFrame) -> str:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    terms = [
        f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name for name in table["term"]
    ]
    return table.assign(term=terms).to_csv(index=False, lineterminator="\n")


def as_json(table: pd.DataFrame) -> str:
    """A list with one object a row, at full precision, with null for what is not finite."""
    rows = [
        {
            key: None if isinstance(value, float) and not math.isfinite(value) else value
            for key, value in row.items()
        }
        for row in table.to_dict("records")
    ]
    return json.dumps(rows, indent=2) + "\n"
