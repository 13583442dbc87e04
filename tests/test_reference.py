"""`help()` and `--help` describe every argument, and agree with the signatures."""

import argparse
import dataclasses
import inspect
import re
import shlex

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
    if not name.startswith("_") and name != "part" and inspect.isroutine(getattr(cls, name))
}
COMMANDS = next(
    action.choices
    for action in build_parser()._actions
    if isinstance(action, argparse._SubParsersAction)
)


def entries(thing, heading):
    """Give the names that one section of a docstring lists."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)*)", inspect.getdoc(thing), re.M)
    return re.findall(r"^    (\S+?):", section[1], re.M) if section else []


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


def test_no_shared_argument_is_left_unwritten():
    texts = {name: thing.__doc__ for name, thing in (NAMES | METHODS).items()}
    assert [name for name, text in texts.items() if re.search(r"^ *\{\w", text, re.M)] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_explains_each_option_and_gives_an_example(name):
    command = COMMANDS[name]
    bare = [x.dest for x in command._actions if not x.help or x.help.startswith("default")]
    assert bare == []
    example = re.search(r"example:\n  torchkura (.*)", command.format_help())[1]
    assert parse(shlex.split(example)).command == name
