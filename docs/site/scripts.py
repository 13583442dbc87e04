"""Offer each tutorial as a Python script."""

import re
from pathlib import Path

from sphinx.application import Sphinx


def add_script(app: Sphinx, page: str, source: list[str]) -> None:
    """Write the code of a tutorial beside its page, and end the page with a link to it."""
    blocks = re.findall(r"```python\n(.*?)```", source[0], re.DOTALL)
    if not page.startswith("tutorials/") or not blocks:
        return
    script = Path(app.outdir) / f"{page}_tutorial.py"
    script.parent.mkdir(parents=True, exist_ok=True)
    script.write_text("\n".join(blocks), encoding="utf-8")
    source[0] += f'\n<p><a href="{script.name}" download>Download this page as a script</a></p>\n'


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_script)
