"""Results as CSV."""

import csv
from typing import TextIO

import pandas as pd

from bayes_arcokrig.io.tables.names import escape
from bayes_arcokrig.io.tables.numerals import Stored


def write_csv(frame: pd.DataFrame, stream: TextIO) -> None:
    """Write a frame's columns, not its index, with numbers exact and text that stays text."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return value if isinstance(value, Stored) else escape(value)
        return "" if pd.isna(value) else value

    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(escape(str(name)) for name in frame.columns)
    writer.writerows(map(cell, row) for row in frame.itertuples(index=False, name=None))
