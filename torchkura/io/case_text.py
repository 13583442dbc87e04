"""The tables in the text of a MATPOWER case. The text is parsed, and never run.

MATPOWER's distribution cases list ohms and kilowatts, and end in a few lines that convert them.
Those lines are the same in every case, so they are recognised letter for letter. Any other line
that changes a table marks that table as computed, and it is then refused.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from torchkura.io.source import Source

SIGN = re.compile(r"^[ \t]*(\w+\.)?(baseMVA|bus|branch)[ \t]*=|^[ \t]*function[ \t]+mpc\b", re.M)

# The columns that the conversions use, from 0.
DEMAND, _REACTIVE_DEMAND, _BASE_KV = 2, 3, 9
RESISTANCE, REACTANCE = 2, 3

_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$|%[^\n]*", re.M | re.S)
_ASSIGNMENT = re.compile(
    r"(?:^|;)[ \t]*(?:\w+\.)?(baseMVA|bus|gen|branch|dcline)[ \t]*(\([^=\n]*\))?[ \t]*=[ \t]*"
    r"(?:\[([^\]]*)\](?=[ \t]*(?:;|$))|([^;\n]*))",
    re.M,
)

# The conversions, without their spaces and commas.
_FROM_OHMS = "mpc.branch(:[BR_RBR_X])=mpc.branch(:[BR_RBR_X])/(Vbase^2/Sbase)"
_FROM_KILOWATTS = "mpc.bus(:[PDQD])=mpc.bus(:[PDQD])/1e3"
_REACTIVE_PART = "mpc.bus(:QD)=mpc.bus(:PD)*sin(acos(pf))"
_ACTIVE_PART = "mpc.bus(:PD)=mpc.bus(:PD)*pf"
_BASES = {"Vbase": "mpc.bus(1BASE_KV)*1e3", "Sbase": "mpc.baseMVA*1e6"}

# After any of these, a conversion might be skipped, be repeated, or act on other columns.
_CHANGES_THE_MEANING = re.compile(
    r"(^|[;,])[ \t]*((if|for|while|switch|try|return)\b|(PD|QD|BR_R|BR_X|BASE_KV)[ \t]*=)", re.M
)


@dataclass
class Tables:
    """The tables by name, and for any that code computes, the line that does."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    computed: dict[str, int] = field(default_factory=dict)


def parse(source: Source) -> Tables:
    """Read the tables of a case file, in MATPOWER's own units."""
    text = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), source.text)
    tables = Tables()
    for match in _ASSIGNMENT.finditer(text):
        name, index, table, other = match.groups()
        line = text.count("\n", 0, match.start(1)) + 1
        if other is not None and other.startswith("[") and "]" not in text[match.start(4) :]:
            raise source.error(f"the table {name} is never closed; is the file cut short?", line)
        if index is None and (table is not None or re.fullmatch(r"[\d.eE+ \t]+", other)):
            tables.values[name] = _numbers(source, other if table is None else table, line)
        elif conversion := _convert(tables, _bare(match[0]), text[: match.start(1)]):
            source.note(f"converted {conversion}, as line {line} does")
        else:
            tables.computed.setdefault(name, line)
    return tables


def _convert(tables: Tables, statement: str, before: str) -> str | None:
    """Apply one of the known conversions, and name it. `before` is the text above it."""
    bus, branch, base = (tables.values.get(name) for name in ("bus", "branch", "baseMVA"))
    if bus is None or bus.shape[-1] <= _BASE_KV or _CHANGES_THE_MEANING.search(before):
        return None
    if statement == _FROM_KILOWATTS:
        bus[:, [DEMAND, _REACTIVE_DEMAND]] /= 1e3
        return "the loads from kW to MW"
    power_factor = _definition("pf", before)
    if statement in (_REACTIVE_PART, _ACTIVE_PART) and re.fullmatch(r"0?\.\d+|1", power_factor):
        if statement == _REACTIVE_PART:
            bus[:, _REACTIVE_DEMAND] = bus[:, DEMAND] * np.sqrt(1 - float(power_factor) ** 2)
            return "the loads from MVA to MVAr"
        bus[:, DEMAND] *= float(power_factor)
        return "the loads from MVA to MW"
    has_bases = all(_definition(name, before) == value for name, value in _BASES.items())
    if statement != _FROM_OHMS or not has_bases or tables.computed:
        return None
    if branch is None or branch.shape[-1] <= REACTANCE or base is None or base.size != 1:
        return None
    if not (bus[0, _BASE_KV] > 0 and base.item() > 0):
        return None
    branch[:, [RESISTANCE, REACTANCE]] /= bus[0, _BASE_KV] ** 2 / base.item()
    return "the impedances from ohms to per unit"


def _definition(name: str, text: str) -> str:
    """Give what a text assigns to a name, if it does so just once."""
    values = re.findall(rf"(?:^|[;,])[ \t]*{name}[ \t]*=([^;\n]*)", text, re.M)
    return _bare(values[0]) if len(values) == 1 else ""


def _bare(statement: str) -> str:
    return re.sub(r"[\s,;]", "", statement)


def _numbers(source: Source, table: str, first_line: int) -> np.ndarray:
    rows: list[list[float]] = []
    continued = ""
    for line, text in enumerate(table.split("\n"), first_line):
        text, dots, _ = (continued + text).partition("...")
        continued = text + " " if dots else ""
        for cells in (row.replace(",", " ").split() for row in ([] if dots else text.split(";"))):
            try:
                rows += [[*map(float, cells)]] if cells else []
            except ValueError:
                raise source.error(
                    f"expected plain numbers, found {text.strip()!r:.60}", line
                ) from None
            if rows and len(rows[-1]) != len(rows[0]):
                raise source.error(f"expected {len(rows[0])} numbers, found {len(rows[-1])}", line)
    return np.array(rows)
