"""The manual and the experiments run as they are written."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import torchkura as tk
from experiments import (
    explosive,
    plastic_clusters,
    power_grid,
    recover_parameters,
    tutorials,
)
from experiments.paper.__main__ import NAMES
from tests.reference import close, outside_the_theory
from torchkura.cli import main
from torchkura.cli.arguments import parse

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"\d+\.?\d*")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES[1:] if page not in tutorials.PAGES]


@outside_the_theory
@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in GUIDES)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        compiled = compile(code, page.name, "exec")
        if not code.startswith("# Not run here"):
            exec(compiled, names)


@pytest.mark.slow
@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda page: page.stem)
def test_a_tutorial_prints_what_it_shows_and_draws_its_pictures(page, tmp_path, monkeypatch):
    """Rounding differs between processors, and chaos turns that into statistical scatter."""
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    blocks = tutorials.BLOCK.findall(text)
    for (_, shown), printed in zip(blocks, tutorials.outputs(page), strict=True):
        shown, printed = (re.sub(r"\w*Warning: .*\n", "", x) for x in (shown, printed))
        assert NUMBER.sub("", printed) == NUMBER.sub("", shown)
        close(*([*map(float, NUMBER.findall(x))] for x in (printed, shown)), 0.03, 0.1)
    assert all((tmp_path / name).exists() for name in tutorials.PICTURE.findall(text))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for command in re.findall(
        r"^torchkura ((?:onset|inspect|ensemble|scan|fit|basin|trips|infer|check)\b.*)", text, re.M
    ):
        assert parse(shlex.split(command, comments=True)).command == command.split()[0]
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
def test_the_readme_shows_what_its_first_command_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["onset"]) == 0
    printed = capsys.readouterr().out.splitlines()
    shown = re.search(r"&& torchkura onset\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1]
    *answer, _, last = shown.splitlines()
    assert last == printed[-1]
    for expected, line in zip(answer, printed, strict=False):
        assert NUMBER.sub("", line) == NUMBER.sub("", expected)
        close(*([*map(float, NUMBER.findall(x))] for x in (line, expected)), 0, 0.02)


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = (tk, tk.generators, tk.theory, tk.stability, tk.ensemble, tk.nn, tk.plot, tk.signals)
    names = [f"{m.__name__}.{n}".removeprefix("torchkura.") for m in modules for n in m.__all__]
    assert [name for name in names if not re.search(rf"`{name}[`.]", text)] == []


@pytest.mark.slow
def test_the_quick_reproduction_writes_every_figure_and_its_numbers(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "experiments.paper", "--quick", "--out", tmp_path],
        cwd=ROOT,
        check=True,
    )
    assert all((tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG") for name in NAMES)
    numbers = {name: json.loads((tmp_path / f"{name}.json").read_text()) for name in NAMES}
    close(numbers["fig3"]["r_simulation"][-1], numbers["fig3"]["r_tat"][-1], 0.02)
    close(numbers["ring"]["γ = 0.25"]["eigenvalue"], numbers["ring"]["γ = 0.25"]["row_sum"])


@pytest.mark.slow
def test_the_learning_example_reaches_its_goal(tmp_path):
    assert max(recover_parameters.main(tmp_path).values()) < 0.01


@pytest.mark.slow
@outside_the_theory
def test_a_grid_of_two_buses_locks_later_than_it_could(tmp_path):
    (case := tmp_path / "two.m").write_text(
        "function mpc = two\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1 1; 2 1 50 0 0 0 1 1 0 0 1 1 1];\n"
        "mpc.gen = [1 50 0 0 0 1 100 1];\nmpc.branch = [1 2 0 0.5 0 0 0 0 0 0 1];\n"
    )
    exists, up, down = power_grid.main(case, 10, tmp_path).values()
    close(exists, 0.5 * 0.5, 1e-4)  # the power times the reactance
    assert exists <= down < 1.3 * exists and up > 3 * exists


@pytest.mark.slow
def test_the_layer_learns_from_a_geometric_data_loader():
    from experiments import learn_on_graphs  # PyTorch Geometric takes seconds to load

    errors = learn_on_graphs.main(count=64, epochs=10)
    assert errors["oscillators"] < errors["the mean label"] / 2


@pytest.mark.slow
@outside_the_theory
def test_the_examples_of_the_built_in_parts_find_what_they_should(tmp_path):
    up, down, fold = explosive.main(tmp_path).values()
    close([up, down], [1, fold], 0.05)
    clusters = plastic_clusters.main(tmp_path)
    assert len(clusters) > 1
    close([x[1] for x in clusters], [x[2] for x in clusters], 0.02)
