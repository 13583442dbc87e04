"""Python literals in edge lists, as NetworkX writes them. They are parsed, and never evaluated."""

import ast
import re
import warnings
from functools import lru_cache
from typing import Any

from torchkura.io.source import Source

_HAS_DICTIONARIES = re.compile(r"^[^#%\n]*\{(.*:.*)?\}\"?[ \t,;]*(#.*)?$", re.M)
_DICTIONARY = re.compile(r'([^#%{][^{]*?)("?)(\{.*\})\2[ \t,;]*(?:#.*)?')
_ONE_NUMBER = re.compile(r"\{'(\w+)': ([-+\d.e]+)\}")
_NAMES = {"true": True, "false": False, "null": None, "nan": "nan", "inf": "inf", "infinity": "inf"}
_NUMBER_TYPES = re.compile(r"((np|numpy|torch)\.)?(u?int\d*|float\d*|tensor|array)|Decimal")

_TUPLE = r"\((?:[^()\n]|\([^()\n]*\))*\)"
_LISTED_TUPLES = re.compile(rf"^[ \t]*({_TUPLE})[ \t,]*$", re.M)
_TUPLE_NODES = re.compile(rf"(?:^|(?<=[\s,;|]))(?=\([^\n)]*,){_TUPLE}(?=[\s,;|]|$)", re.M)
_LOOKED_AT = 20_000  # characters at each end of the text


def without_dictionaries(source: Source) -> tuple[str, dict[int, dict[Any, Any]]]:
    """Give the text without the dictionaries that end its lines, and those by line number."""
    text = source.text
    ends = text[:_LOOKED_AT], text[-_LOOKED_AT:]
    if not any("{" in end and _HAS_DICTIONARIES.search(end) for end in ends):
        return text, {}
    lines, found = text.split("\n"), {}
    for number, line in enumerate(lines, 1):
        if "{" not in line or line.lstrip().startswith(("#", "%", "//")):
            continue
        match = _DICTIONARY.fullmatch(line)
        parsed = match and _dictionary(match[3].replace('""', '"') if match[2] else match[3])
        if match is None or parsed is None:
            raise source.error(f"expected two nodes and a dictionary, found {line!r:.60}", number)
        lines[number - 1], found[number] = match[1], parsed
    return "\n".join(lines), found


def with_tuples_quoted(text: str) -> str:
    """Quote nodes such as (0, 1), or open up lines that are each one tuple."""
    first = re.search(r"^[ \t]*[^#%\s].*", text[:_LOOKED_AT], re.M)
    if first is None or "(" not in text[:_LOOKED_AT] or '"' in first[0]:
        return text
    if _LISTED_TUPLES.fullmatch(first[0]):
        return _LISTED_TUPLES.sub(_opened, text)
    return _TUPLE_NODES.sub(_quoted, text) if _TUPLE_NODES.search(first[0]) else text


def as_tuple(name: str) -> Any:
    """Give the tuple that a name spells, or else the name."""
    tree = _parsed(name) if name.startswith("(") else None
    return _value(tree) if isinstance(tree, ast.Tuple) else name


def _quoted(match: re.Match[str]) -> str:
    return match[0] if '"' in match[0] else f'"{match[0]}"'


def _opened(match: re.Match[str]) -> str:
    cells = as_tuple(match[1])
    return " ".join(f'"{cell}"' for cell in cells) if isinstance(cells, tuple) else match[0]


@lru_cache(maxsize=1024)
def _dictionary(text: str) -> dict[Any, Any] | None:
    if simple := _ONE_NUMBER.fullmatch(text):  # ten times as fast
        return {simple[1]: simple[2]}
    tree = _parsed(text)
    if not isinstance(tree, ast.Dict) or None in tree.keys:
        return None
    return {_value(key): _value(value) for key, value in zip(tree.keys, tree.values, strict=True)}


def _parsed(text: str) -> ast.expr | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # of odd escapes
            tree = ast.parse(text, mode="eval").body
            ast.unparse(tree)  # so that it is shallow enough to walk
        return tree
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _value(node: Any) -> Any:
    """Give a literal's value, a number that is wrapped in its type, or else the text."""
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.Tuple):
        return tuple(map(_value, node.elts))
    if isinstance(node, ast.Name):
        return _NAMES.get(node.id.lower(), node.id)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        number = _value(node.operand)
        return -number if isinstance(number, int | float) else ast.unparse(node)
    if isinstance(node, ast.Call) and len(node.args) == 1:
        return (
            _value(node.args[0])
            if _NUMBER_TYPES.fullmatch(ast.unparse(node.func))
            else ast.unparse(node)
        )
    return ast.unparse(node)
