"""Sphinx's settings for ``make docs``.

The source folder is the repository's root, so that a relative link means the same on the site as in
the Markdown files.
"""

import re

import torch_besselk

project = "torch-besselk"
release = torch_besselk.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "tests/data/README.md"]
exclude_patterns = [".*", "build"]  # so that Sphinx does not search the virtual environment

# Headings get the same anchors as on GitHub.
myst_heading_anchors = 4

autodoc_inherit_docstrings = False
autodoc_typehints = "none"

html_theme = "furo"
html_title = f"{project} {release}"


def keep_trailing_underscores(app, what, name, obj, options, lines):
    """In ``:ivar nu_:``, reST would read scikit-learn's underscore as a link, and drop it."""
    lines[:] = [re.sub(r"^(:ivar \w+)_:", r"\1\\_:", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", keep_trailing_underscores)
