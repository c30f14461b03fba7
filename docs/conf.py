"""Sphinx's configuration. The source folder is the root of the repository, so that relative links hold."""

from __future__ import annotations

from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

from vptori_cli import __version__

project = "vptori"
release = __version__
html_title = "vptori"
html_theme = "furo"
html_show_copyright = False
html_copy_source = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "benchmarks/reference/README.md"]
suppress_warnings = ["toc.not_included"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
add_module_names = False
autodoc_typehints = "none"
napoleon_use_ivar = True
html_math_renderer = "mathml"


def _write_mathml(translator: Any, node: nodes.Element) -> None:
    """Typeset a formula as MathML, which browsers show with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Register the renderer of formulas."""
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
