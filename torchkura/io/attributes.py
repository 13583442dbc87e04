"""What a file says about its edges besides their ends: each thing is used, or it is named."""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.table import NUMERIC

Attributes: TypeAlias = Mapping[str, Sequence[Any]]
"""A value for each edge, or None, by the attribute's name."""

WEIGHT = re.compile(r"(edge)?(weights?|wt|w|strength|value|count|synapses)")

# Names of what identifies, dates, describes or draws an edge, and so cannot change the network.
_HARMLESS = re.compile(
    r"(edge|line|link|branch|networkx|shared|s|uu|gu)?(id|index|key|name|label|title)s?"
    r"|(time|stamp|date|year)+s?|timeset|t|ts|unnamed\d*"
    r"|\w*(colou?r|style|font|graphics|opacity|tooltip|arrow|pos)|fill|shape|selected|curved"
    r"|(description|comment|note|remark|reference|url|doi)s?|stdtype|weighterror|pvalue"
)
_RELATION = re.compile(r"\w*(type|kind|layer|relation|relationship|interaction|direction)s?")
_SHOWN = 4  # values in a message


def plain_name(cell: str) -> str:
    """Drop case, punctuation and any unit in brackets from a column's name."""
    return re.sub(r"[\W_]|\(.*\)|\[.*\]", "", cell.lower())


def is_harmless(name: str) -> bool:
    """Tell whether a column or an attribute plainly cannot matter."""
    return bool(_HARMLESS.fullmatch(plain_name(name)))


def by_name(records: Sequence[Mapping[Any, Any]]) -> dict[str, list[Any]]:
    """Turn each edge's attributes into each attribute's values."""
    names = dict.fromkeys(name for record in records for name in record)
    return {str(name): [record.get(name) for record in records] for name in names}


def with_attributes(source: Source, listing: Listing, attributes: Attributes) -> Listing:
    """Take the weights from one attribute, and account for the others."""
    listing, others = one_relation(source, listing, attributes)
    name = _weight_name(source, others)
    if name is not None:
        source.note(f"the attribute {name!r} holds the weights")
        listing.weight = _weights(source, name, others.pop(name))
    report_unused(source, "attribute", others, listing)
    return listing


def one_relation(
    source: Source, listing: Listing, attributes: Attributes
) -> tuple[Listing, dict[str, Sequence[Any]]]:
    """Give the edges of the relation that the caller names, or all, and their attributes."""
    chosen = _chosen_relation(source, attributes)
    if chosen is None:
        return listing, dict(attributes)
    return listing.select(chosen), {name: [x[i] for i in chosen] for name, x in attributes.items()}


def _chosen_relation(source: Source, attributes: Attributes) -> np.ndarray | None:
    for name, values in attributes.items() if source.part or source.variable else ():
        distinct = _distinct(values)
        kinds = distinct if _is_relation(name, distinct) else []
        if (kind := source.named_part([k for k in kinds if k not in attributes])) is not None:
            source.note(f"kept the edges whose {name!r} is {kind!r}")
            return np.flatnonzero([str(value) == kind for value in values])
    return None


def report_unused(source: Source, noun: str, unused: Attributes, listing: Listing) -> None:
    """Warn of each column or attribute that might have changed the network."""
    is_settled = source.variable is not None or source.weighted is False
    for name, values in unused.items():
        distinct, what = _distinct(values), f"{noun} {name if name.isdecimal() else repr(name)}"
        if is_harmless(name) or not distinct:
            source.note(f"ignored {what}")
        elif not _is_relation(name, distinct):
            tell = source.note if is_settled else partial(source.warn, "ignored_attribute")
            tell(f"ignored {what}; variable={name!r} reads it as the weights")
        elif problem := _relation_problem(source, name, distinct, listing):
            source.warn("ignored_attribute", f"ignored {what}, {problem}")
        else:
            source.note(f"ignored {what}, which is always {distinct[0]!r}")


def _relation_problem(source: Source, name: str, kinds: list[str], listing: Listing) -> str:
    shown = ", ".join(map(repr, kinds[:_SHOWN])) + ", …" * (len(kinds) > _SHOWN)
    advice = []
    if name.isdecimal() and (len(kinds) > 1 or len(listing.tail) == 1):
        advice.append("pass format='adjlist' if those are neighbours, and quote names with spaces")
        advice.append(f"if they are relations, part={kinds[0]!r} reads one")
        advice.append("if the relation stands between the nodes, pass format='sif'")
    elif len(kinds) > 1:
        advice.append(f"these relations are merged, and part={kinds[0]!r} reads one")
    may_direct = re.search("type|direct", name.lower()) is not None
    if may_direct and listing.directed is None and source.directed is None:
        advice.append("if that says how edges point, pass directed=True or directed=False")
    return f"which holds {shown}; {'; '.join(advice)}" if advice else ""


def _distinct(values: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(str(value) for value in values if value is not None and value != ""))


def _is_relation(name: str, distinct: list[str]) -> bool:
    """Tell an attribute that sorts the edges into kinds from one that measures them."""
    is_measure = 2 * sum(bool(NUMERIC.fullmatch(value)) for value in distinct) >= len(distinct)
    return not is_measure or bool(_RELATION.fullmatch(plain_name(name)))


def _weight_name(source: Source, attributes: Attributes) -> str | None:
    if (variable := source.wanted_variable()) is not None:
        if variable not in attributes:
            raise source.error(f"no edge has the attribute {variable!r}; there are {[*attributes]}")
        return None if source.weighted is False else variable
    if source.weighted is False:
        return None
    known = [name for name in sorted(attributes) if WEIGHT.fullmatch(plain_name(name))]
    if not known and source.weighted:
        known = [
            name
            for name, values in attributes.items()
            if not is_harmless(name) and not _is_relation(name, _distinct(values))
        ]
    return min(known, key=lambda name: name.lower() != "weight", default=None)


def _weights(source: Source, name: str, values: Sequence[Any]) -> np.ndarray:
    if missing := sum(value is None for value in values):
        source.warn("missing_weights", f"{missing:,} edge(s) have no {name!r}, and weigh 1")
    try:
        return np.array([1.0 if value is None else float(value) for value in values])
    except (TypeError, ValueError, OverflowError) as error:
        raise source.error(f"the attribute {name!r} must be a number: {error}") from None


def labels_of(ids: Sequence[Hashable], records: Sequence[Mapping[str, Any]]) -> list[Hashable]:
    """Name the nodes by their labels or names if all have different ones, and else by id."""
    for key in ("label", "name"):
        names: list[Any] = [record.get(key) for record in records]
        if all(isinstance(name, str | int) for name in names) and len(set(names)) == len(names):
            return names
    return list(ids)
