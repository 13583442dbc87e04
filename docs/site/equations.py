"""Typeset displayed equations with Matplotlib, so that the site needs no script from the net."""

import html
import io
import re

from docutils import nodes
from matplotlib import mathtext, rc_context
from matplotlib.font_manager import FontProperties
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

_SUBSCRIPT = re.compile(r"(?<=\b\w)_([cmnlp]|nm|nn|mf|max|in|out)\b")


def visit_equation(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write one equation into the page, as a drawing."""
    tex = " ".join(node.astext().split())
    drawing = io.StringIO()
    with rc_context({"mathtext.fontset": "cm", "savefig.transparent": True}):
        displayed = tex.replace(r"\frac", r"\dfrac")
        mathtext.math_to_image(f"${displayed}$", drawing, FontProperties(size=14), format="svg")
    svg = drawing.getvalue()
    svg = re.sub(r"<(metadata|style).*?</\1>", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    label = html.escape(tex)
    translator.body.append(f'<div class="equation" role="img" aria-label="{label}">{svg}</div>')
    raise nodes.SkipNode


def lower_subscripts(app: Sphinx, tree: nodes.document, page: str) -> None:
    """In running text, set the c of k_c as a subscript."""
    for text in list(tree.findall(nodes.Text)):
        if type(text.parent) in (nodes.paragraph, nodes.strong, nodes.reference):
            pieces = _SUBSCRIPT.split(text.astext())
            if len(pieces) > 1:
                lowered = [
                    nodes.subscript(text=piece) if number % 2 else nodes.Text(piece)
                    for number, piece in enumerate(pieces)
                ]
                text.parent.replace(text, lowered)


def setup(app: Sphinx) -> None:
    visitors = visit_equation, None
    app.add_html_math_renderer("matplotlib", visitors, visitors)
    app.connect("doctree-resolved", lower_subscripts)
