"""`help()` and `--help` describe every argument, and agree with the signatures."""

import argparse
import dataclasses
import inspect
import re
import shlex
from collections import Counter
from pathlib import Path

import pytest

import torchkura as tk
from torchkura.cli.arguments import build_parser, parse

MODULES = (tk, tk.generators, tk.theory, tk.stability, tk.ensemble, tk.nn, tk.plot, tk.signals)
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
METHODS = {
    f"{owner}.{name}": getattr(cls, name)
    for owner, cls in NAMES.items()
    if inspect.isclass(cls)
    for name in vars(cls)
    if not name.startswith("_")
    and name != "part"
    and (inspect.isfunction(getattr(cls, name)) or inspect.ismethod(getattr(cls, name)))
}
COMMANDS = next(
    action.choices
    for action in build_parser()._actions
    if isinstance(action, argparse._SubParsersAction)
)


def entries(thing, heading):
    """Give the names that one section of a docstring lists."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)*)", inspect.getdoc(thing), re.M)
    names = re.findall(r"^    \**(\S+?):", section[1], re.M) if section else []
    if "keywords" not in names:
        return names
    names.remove("keywords")
    return names + re.findall(r"`(\w+)`", section[1].partition("**keywords:")[2])


def test_each_docstring_lists_exactly_the_arguments_or_the_fields():
    wrong = {}
    for name, thing in (NAMES | METHODS).items():
        if inspect.isclass(thing) and issubclass(thing, Warning):
            continue
        if listed := entries(thing, "Attributes"):
            fields = getattr(thing, "_fields", None) or [f.name for f in dataclasses.fields(thing)]
            wanted = [field for field in fields if not field.startswith("_")]
        else:
            listed = entries(thing, "Args")
            wanted = [key for key in inspect.signature(thing).parameters if key != "self"]
        if sorted(listed) != sorted(wanted):
            wrong[name] = set(listed) ^ set(wanted)
    assert wrong == {}


def test_each_function_says_what_it_returns():
    functions = {name: x for name, x in NAMES.items() if not inspect.isclass(x)}
    silent = [name for name, function in functions.items() if "Returns:" not in function.__doc__]
    assert silent == ["torchkura.write_network"]


def test_each_function_and_class_has_an_example():
    without = [thing for thing in NAMES.values() if "Example:" not in thing.__doc__]
    assert set(without) == {tk.ConvergenceError, tk.ReadWarning, tk.ValidityWarning}


def test_no_two_classes_share_a_name():
    sources = (path.read_text("utf-8") for path in Path(tk.__file__).parent.rglob("*.py"))
    counts = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_explains_each_option_and_gives_an_example(name):
    command = COMMANDS[name]
    bare = [x.dest for x in command._actions if not x.help or x.help.startswith("default")]
    assert bare == []
    example = re.search(r"example:\n  torchkura (.*)", command.format_help())[1]
    assert parse(shlex.split(example)).command == name
