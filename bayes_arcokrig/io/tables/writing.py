"""Results as CSV."""

import csv
import io

import pandas as pd

from bayes_arcokrig.io.tables.names import escape
from bayes_arcokrig.io.tables.numerals import StoredNumber


def as_csv(frame: pd.DataFrame) -> str:
    """A frame's columns, not its index, with numbers exact and text that stays text."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return value if isinstance(value, StoredNumber) else escape(value)
        return "" if pd.isna(value) else value

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(escape(str(name)) for name in frame.columns)
    writer.writerows(map(cell, row) for row in frame.itertuples(index=False, name=None))
    return text.getvalue()
