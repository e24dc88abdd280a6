"""Sphinx's settings."""

import bilby_nullstream

project = "bilby_nullstream"
release = bilby_nullstream.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinxarg.ext"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
