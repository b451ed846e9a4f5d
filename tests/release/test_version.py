"""The build, the command and the docs read the version from _version.py. A citation file cannot."""

import bayes_arcokrig as bac
from tests.conftest import ROOT


def test_the_citation_has_the_packages_version():
    assert f"version: {bac.__version__}" in (ROOT / "CITATION.cff").read_text().splitlines()
