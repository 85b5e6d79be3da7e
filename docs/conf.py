"""Sphinx's settings for the manual. `make docs` builds it, and fails on any warning."""

project = "lowrank_spark"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"  # docstrings put names between single backticks, as Markdown does
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
