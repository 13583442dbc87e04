"""Run the manual's tutorials, and write their true output and their pictures into the manual.

A tutorial is a Markdown page. Its Python blocks run in order, as one script, and a text block that
follows one holds what it prints. The tests run the same pages, and compare the output.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parents[1] / "docs" / "tutorials"
PAGES = sorted(page for page in FOLDER.glob("*.md") if page.name != "index.md")
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
PICTURE = re.compile(r"\]\(figures/([\w.]+)\)")


def outputs(page: Path) -> list[str]:
    """Run a page in the present folder, and give what each block prints, with its warnings."""
    names: dict[str, Any] = {}
    printed = []
    for code, _ in BLOCK.findall(page.read_text(encoding="utf-8")):
        with (
            contextlib.redirect_stdout(io.StringIO()) as output,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("default", UserWarning)
            exec(compile(code, page.name, "exec"), names)
        said = [f"{x.category.__name__}: {x.message}\n" for x in caught]
        printed.append("".join(said) + output.getvalue())
    return printed


def refresh(page: Path) -> None:
    """Replace a page's output and pictures by those of a new run."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = iter(outputs(page))
        for name in PICTURE.findall(text):
            shutil.copy(name, FOLDER / "figures" / name)

    def with_output(block: re.Match[str]) -> str:
        code, output = f"```python\n{block[1]}```\n", next(printed)
        return f"{code}\n```text\n{output}```\n" if output else code

    page.write_text(BLOCK.sub(with_output, text), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.tutorials", description=__doc__)
    parser.add_argument("names", nargs="*", help="such as onset (default: all)")
    for name in parser.parse_args().names or [page.stem for page in PAGES]:
        refresh(FOLDER / f"{name}.md")
