"""Sphinx settings. Build with ``sphinx-build -W doc doc/_build``."""

import skbayesmix

project = "skbayesmix"
author = copyright = "the skbayesmix developers"
release = skbayesmix.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_typehints = "none"
numpydoc_show_class_members = False
