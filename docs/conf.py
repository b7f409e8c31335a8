"""Sphinx's settings for `make docs`. Neither building the site nor reading it needs a network."""

import jmsf

project, release = "jmsf", jmsf.__version__
html_title = f"jmsf {release}"
html_theme = "furo"
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that a link to a section is the same as in the repository

default_role = "code"  # docstrings put code between single backticks, as the pages do
autodoc_default_options: dict[str, object] = {"members": True, "imported-members": True}
# These methods serve the package itself, and are no part of its interface.
autodoc_default_options["exclude-members"] = "behind, differentiable_factor, keeping, last_row"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
