"""How Sphinx builds the site. The extensions in `site/` are our own."""

import sys
from pathlib import Path

import torchkura

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "torchkura"
author = copyright = "The torchkura developers"
release = torchkura.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "equations",
    "reference",
    "scripts",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, since the prime in θ' is no quotation mark

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the shapes, which say more
napoleon_use_ivar = True

html_theme = "furo"
html_title = "torchkura"
html_math_renderer = "matplotlib"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
