"""Tell a file's format by its content, since extensions are often missing or wrong."""

import re

from torchkura.io import archive, case_text, matrix_market, xml_graphs
from torchkura.io.source import Source

_MAGIC = {
    b"\x93NUMPY": "npy",
    b"MATLAB ": "mat",
    b"\x89HDF": "mat",
    b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19": "pt",  # before torch used zip
}
_BY_SUFFIX = {".adjlist": "adjlist", ".sif": "sif"}  # whose content looks like any table's

_REWRITE = "and save it with networkx.write_graphml"
_FOREIGN_BYTES = {
    rb"\x28\xb5\x2f\xfd": ("compressed with zstd", "unpack it with `zstd -d`"),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7-Zip or RAR archive", "unpack it"),
    rb"(?s:.{257})ustar": ("a tar archive", "unpack it with `tar xf`"),
    rb"\xd0\xcf\x11\xe0": (
        "an old Excel workbook (.xls), or a locked one",
        "save it as .xlsx or CSV",
    ),
    rb"PAR1[\x00-\x1f]|ARROW1\0": ("a Parquet or Feather table", "save it with DataFrame.to_csv"),
    rb"\x80[\x02-\x05]": ("a Python pickle", f"if you trust it, load it {_REWRITE}"),
    rb"RD[XAB][23]\n|X\n\0\0": ("R data", "save it with write.csv, or igraph's write_graph"),
    rb"(?s:.{4})n[+i]2\0": (
        "CIFTI or NIfTI-2",
        "convert a parcellated file with `wb_command -cifti-convert -to-text IN.nii OUT.txt`",
    ),
    rb"(?s:.{344})n[+i]1\0": (
        "a NIfTI image",
        "extract its regions' signals, as with AFNI's 3dROIstats or nilearn's NiftiLabelsMasker",
    ),
    rb"%PDF-": ("a PDF", "export its table as CSV"),
}
_COMMENTS = r"\A(?:\s|//.*\n|#.*\n|/\*(?s:.*?)\*/)*+"
_FOREIGN_TEXT = {
    _COMMENTS + r"(strict\s+)?(di)?graph\b\s*(\"[^\"]*\"|\w+)?\s*\{(?!\s*['\"]\w+['\"]\s*:|\})": (
        "Graphviz DOT",
        "convert it with Graphviz's `gv2gml`",
    ),
    r"\A\s*dl\b[\s,]*(n|nr|nc|nm|format)\b[\s=]": (
        "UCINET DL",
        "export it from UCINET as Pajek or CSV",
    ),
    r"\A\s*(\[\s*\(|\{\s*(\d+|'[^']*')\s*:)": (
        "a Python list or dictionary",
        "write it with networkx.write_edgelist",
    ),
    r"\A\s*nodedef>": ("GUESS GDF", "export it from Gephi as GEXF"),
    r"\A\s*\*(node|tie) (data|properties)": ("Netdraw VNA", "export it from Gephi as GEXF"),
    r"\A\s*<(!doctype html|html)": ("a web page (HTML)", "download the raw file instead"),
    r"\Aversion https://git-lfs": ("a Git LFS pointer", "fetch the file with `git lfs pull`"),
}
_START = 100_000  # characters that are looked at


def recognise(source: Source) -> str:
    """Name the format, or refuse one that is not read. "edges" stands for any table."""
    data = source.data
    for magic, kind in _MAGIC.items():
        if data.startswith(magic):
            return kind
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return archive.kind_of(source)
    refuse_foreign(source)
    if source.suffix in (".npy", ".npz") or (source.suffix == ".mat" and b"\0" in data[:20]):
        return source.suffix[1:]
    return _text_format(source, source.text[:_START])


def refuse_foreign(source: Source) -> None:
    """Name a binary format that is not read, and a way to convert it."""
    for pattern, (name, way) in _FOREIGN_BYTES.items():
        if re.match(pattern, source.data):
            raise source.error(f"it is {name}, which is not read; {way}")
    if source.suffix in (".##h", ".##d"):
        raise source.error("it is a UCINET data set, which is not read; export it as Pajek or CSV")


def _text_format(source: Source, start: str) -> str:
    for pattern, (name, way) in _FOREIGN_TEXT.items():
        if re.match(pattern, start, re.I):
            raise source.error(f"it is {name}, which is not read; {way}")
    if matrix_market.BANNER.match(start) or source.suffix == ".mtx":
        return "mtx"
    if re.match(r"\s*<(\?xml|!|([\w.-]+:)?(graphml|gexf)\b|\w+[ >].*</)", start, re.I):
        if (root := xml_graphs.root_name(start)) not in ("graphml", "gexf"):
            raise source.error(
                f"it is XML with the root <{root}>, which is not read; export it as GraphML or GEXF"
            )
        return root
    if re.match(r"\s*(\{\s*[\"}]|\[\s*[{\[\"])", start) or source.suffix == ".json":
        return "json"
    if re.search(r"^[ \t]*\*vertices\b", start, re.I | re.M) or source.suffix == ".paj":
        return "pajek"
    if re.search(r"^[^#%\n]*\bgraph\s*\[", start, re.M) or source.suffix == ".gml":
        return "gml"
    if case_text.SIGN.search(start) or (source.suffix == ".m" and "=" in start):
        return "matpower"
    return _BY_SUFFIX.get(source.suffix, "edges")
