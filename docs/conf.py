"""Sphinx's settings. `scripts/docs` builds the site."""

import torchpfgpf

project, release = "torchpfgpf", torchpfgpf.__version__
html_title, html_theme, html_show_copyright = project, "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Links to headings and formulas are written as GitHub reads them, so the pages need no site.
myst_heading_anchors, myst_enable_extensions = 3, ["dollarmath"]

default_role, add_module_names = "code", False
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings, napoleon_use_ivar = False, True
