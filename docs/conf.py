"""Sphinx settings. Build with: sphinx-build --fail-on-warning docs docs/_build"""

from bayes_arcokrig import __version__

project = "bayes-arcokrig"
author = project_copyright = "The bayes-arcokrig developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
