"""AFNI's files of several matrices: `.netcc` from 3dNetCorr, and `.grid` from 3dTrackID."""

import re

from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.table import Table, words
from torchkura.io.text_matrix import read_if_matrix

SIGN = re.compile(r"\s*#\s*\d+\s*#\s*Number[ _]of[ _]network[ _]ROI")


def read_afni(source: Source) -> Listing:
    """Read the matrix that the caller names, or else the first."""
    sections: dict[str, list[list[str]]] = {"": []}
    name = ""
    for line in filter(None, map(str.strip, source.text.split("\n"))):
        if not line.startswith("#"):
            sections[name].append(words(line))
        elif sections[""]:  # the names of the regions are over, so this names a matrix
            sections[name := line.lstrip("# ")] = []
    if len(sections) < 2:
        raise source.error("it begins as AFNI's files of matrices do, and holds none")
    regions, names = sections.pop("")[0], [*sections]
    name = names[source.choose("matrix", names)]
    if [len(row) for row in sections[name]] != [len(regions)] * len(regions):
        raise source.error(f"its matrix {name!r} is not {len(regions)} × {len(regions)}")
    labelled = ([region, *row] for region, row in zip(regions, sections[name], strict=True))
    text = "\n".join(map("\t".join, [["", *regions], *labelled]))
    source.format = "matrix"
    listing = read_if_matrix(Table(source, text))
    assert listing is not None
    return listing
