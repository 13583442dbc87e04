"""Make the pages of the reference from the table of names in api.md, and from `--help`."""

import argparse
import inspect
import re
import textwrap
from operator import attrgetter
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import torchkura
from torchkura.cli.arguments import build_parser


def subjects(app: Sphinx) -> dict[str, list[str]]:
    """Read the public names, by their subjects."""
    text = (Path(app.srcdir) / "api.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| ([\w ]+) \| (`.*) \|$", text.split("\n## ")[0], re.MULTILINE)
    return {subject: re.findall(r"`([\w.]+)`", names) for subject, names in rows}


def heading(title: str, underline: str) -> str:
    return f"{title}\n{underline * len(title)}\n\n"


def entry(name: str) -> str:
    if inspect.isclass(attrgetter(name)(torchkura)):
        options = (
            "   :members:\n   :exclude-members: part, extra_repr, net, omega, inertia, coupling\n"
        )
        return f".. autoclass:: torchkura.{name}\n{options}\n"
    return f".. autofunction:: torchkura.{name}\n\n"


def commands() -> str:
    """Give the help of each command."""
    (group,) = (x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction))
    return "".join(
        heading(name, "-") + f".. code-block:: none\n\n{textwrap.indent(x.format_help(), '   ')}\n"
        for name, x in group.choices.items()
    )


def write_pages(app: Sphinx) -> None:
    pages = {subject: "".join(map(entry, names)) for subject, names in subjects(app).items()}
    pages["Commands"] = commands()
    folder = Path(app.srcdir) / "reference"
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    for title, text in pages.items():
        page = folder / f"{title.lower().replace(' ', '-')}.rst"
        page.write_text(heading(title, "=") + text, encoding="utf-8")


def link_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Let each name in the table lead to its entry."""
    if page == "api":
        for names in subjects(app).values():
            for name in names:
                link = f"{{py:obj}}`{name} <torchkura.{name}>`"
                source[0] = source[0].replace(f" `{name}`", f" {link}")


def escape_bars(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """In a docstring |Z| is a modulus, which reStructuredText would take for a substitution."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = line.replace("|", r"\|")


def tidy_signature(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, signature: str | None, result: Any
) -> tuple[str | None, Any]:
    """Name the sine as a user would, and leave out private fields."""
    if signature:
        signature = re.sub(r"<built-in method sin[^>]*>", "torch.sin", signature)
        signature = re.sub(r", _\w+(=[^,)]*)?", "", signature)
    return signature, result


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_names)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-signature", tidy_signature)
