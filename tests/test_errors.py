"""Warnings that the package hides from its libraries."""

import subprocess
import sys

import pytest

HIDING = """
import warnings
from bayes_arcokrig.errors import ignoring

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    with ignoring("hidden"):
        warnings.warn("hidden")
        warnings.warn("other")
    warnings.warn("hidden no more")
print(*(each.message for each in caught), sep=", ")
"""


# Free-threaded Python has the option on by default. Before 3.14 it has no effect.
@pytest.mark.parametrize("option", [0, 1])
def test_ignoring_works_inside_catch_warnings(option):
    command = [sys.executable, "-X", f"context_aware_warnings={option}", "-c", HIDING]
    assert subprocess.check_output(command, text=True).strip() == "other, hidden no more"
