"""Builds the manual: `make docs`."""

import optlik_jax

project, release = "optlik_jax", optlik_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]

html_theme, html_title = "furo", f"optlik_jax {release}"
html_show_copyright = html_show_sourcelink = False

myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them.

default_role = "code"
autodoc_typehints = "none"  # The docstrings give shapes, which say more than `Any`.
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
napoleon_use_ivar = True
strip_signature_backslash = True  # Keeps the last underscore of `classes_`.
napoleon_use_rtype = False
