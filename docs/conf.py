"""Sphinx settings."""

import twoway_reg

project = "twoway_reg"
author = "The twoway_reg developers"
copyright = author
release = twoway_reg.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_rtype = False
exclude_patterns = ["_build"]

html_theme = "furo"
html_title = "twoway_reg"
