import csv
import gzip
import io
import itertools

import numpy as np
import pytest

import torchkura as tk
from tests.reference import close, random_matrix

quiet = pytest.mark.filterwarnings("ignore::torchkura.ReadWarning")
PATH = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
WEIGHTED = [[0, 0.5, 0], [0.5, 0, 2], [0, 2, 0]]
ARCS = [[0, 0, 0], [1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    ("text", "expected", "labels"),
    [
        ("10 20\n20 900\n", PATH, [10, 20, 900]),
        ("1.0e+00 2.0e+00\n2.0e+00 3.0e+00\n3 2\n2 1\n", PATH, [1, 2, 3]),
        (
            "9007199254740992 9007199254740993\n9007199254740993 9007199254740994",
            PATH,
            [2**53, 2**53 + 1, 2**53 + 2],
        ),
        ("u v\nv w\n", PATH, ["u", "v", "w"]),
        ("NA,null\nnull,New York\n", PATH, ["NA", "null", "New York"]),
        (
            '"New York" "Los Angeles" 0.5\n"Los Angeles" Reno 2\n',
            WEIGHTED,
            ["New York", "Los Angeles", "Reno"],
        ),
        ("a b 0,5\nb c 2,0\n", WEIGHTED, None),
        ("1 2\t0.5\n# half way\n2\t3 2 # a remark\n", WEIGHTED, None),
        ("# Directed graph\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n", ARCS, None),
        ("# Undirected graph\n0 1\n1 2\n", PATH, None),
        ("# This is not a directed graph\n0 1\n1 2\n", PATH, None),
        ("% asym unweighted\n% 2 3 3\n1 2 1 1200000000\n2 3 7 1200000001\n", ARCS, None),
        (
            "% bip unweighted\n1 1\n2 1\n",
            [[0, 0, 1], [0, 0, 1], [1, 1, 0]],
            ["left 1", "left 2", "right 1"],
        ),
        ("Weight,TARGET,Source\n0.5,2,1\n2,3,2\n", WEIGHTED, None),
        (",source,target,weight\n0,a,b,0.5\n1,b,c,2\n", WEIGHTED, None),
        ("source,target,timestamp\n1,2,55\n2,3,56\n", PATH, None),
        ("first,second\n1,2\n2,3\n", PATH, [1, 2, 3]),
        ("Source,Target,Type,Id,Label,Weight\n1,2,Directed,0,,1\n2,3,Directed,1,,1\n", ARCS, None),
        ("a b {'weight': 0.5}\nb c {'colour': 'red', 'weight': 2}\n", WEIGHTED, None),
        ("0 1 {}\n1 2 {}\n", PATH, None),
        ("sep=;\nfrom;to;w\n1;2;0,5\n;;\n2;3;2\n", WEIGHTED, None),
        ("0 0.5 0\n0.5 0 2\n0 2 0\n", WEIGHTED, None),
        (",0,1,2\n0,0,1,0\n1,1,0,1\n2,0,1,0\n", PATH, [0, 1, 2]),
        ("X,a,b,c,\na,X,1,0\nb,1,X,1\nc,0,1,X\n", PATH, ["a", "b", "c"]),
        (",c,a,b\na,0,0,0.5\nb,2,0.5,0\nc,0,0,2\n", WEIGHTED, ["a", "b", "c"]),
        ("a\tb\tc\na\t0\t1\t0\nb\t1\t0\t1\nc\t0\t1\t0\n", PATH, ["a", "b", "c"]),
    ],
)
def test_common_layouts_are_read_without_a_warning(read, text, expected, labels):
    net = read(text)
    close(net.adjacency, expected, 0)
    assert labels is None or net.labels == labels


@pytest.mark.parametrize(
    ("text", "options", "expected", "message"),
    [
        ("1 2\n2 1\n2 3\n", {}, PATH, "directed=True"),
        ("1 2\n1 2\n2 3\n", {}, PATH, "merged 1 repeated"),
        (
            "1 2 0.25\n1 2 0.25\n2 3 2\n2 1 0.5\n",
            {"directed": False},
            WEIGHTED,
            "added their weights",
        ),
        ("1 2 0.25\n2 1 0.75\n2 3 2\n3 2 2\n", {}, WEIGHTED, "got the mean"),
        (
            "1 2\n3 3\n1 2",
            {"weighted": True},
            [[0, 2, 0], [2, 0, 0], [0, 0, 0]],
            "self-loop|no weights|merged",
        ),
        ("Bern,b\nb,BERN\n", {}, PATH, "look alike"),
        ("My small network\n\n1 2\n2 3\n", {}, PATH, "title"),
        ("a,b,km\n1,2,0.5\n2,3,2\n", {}, WEIGHTED, "column 'km' is read as the weights"),
        ("# Nodes: 9 Edges: 90\n1 2\n2 3\n", {}, PATH, "cut short"),
        ("0 0 0\n1 0 0\n0 1 0\n", {"format": "matrix"}, ARCS, "triangular"),
        ("Zürich,b\nb,c\n".encode("cp1252"), {}, PATH, "encoding="),
    ],
)
def test_what_is_dropped_merged_or_guessed_is_said(read, text, options, expected, message):
    with pytest.warns(tk.ReadWarning, match=message):
        net = read(text, **options)
    close(net.adjacency, expected, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no data"),
        ("source,target\n", "no edges"),
        ("1\n2\n3\n", "two nodes"),
        ("1 2\n2 3\n\n4\n4 5\n", "line 4: expected 2 cells"),
        ("a b\nb c\nNew York c\nc d\n", "line 3: expected 2 cells"),
        ("1 2 1\n2 3 heavy\n3 4 1\n4 5 1\n", "line 2: expected a number, found 'heavy'"),
        ("1 2 1\n2 3 nan\n3 4 1\n4 5 1\n", "line 2: the weight is nan"),
        ("1,2\n2,\n3,4\n4,5\n", "line 2: a node's name is empty"),
        ("1 2\n2 3\n3 x\n4 5\n", "line 3: 'x' does not look like"),
        ("a,0.5\nb,1.5\nc,2.5\n", "line 1: '0.5' does not look like"),
        ("n,A,B,C\nA,0,1,2\nB,1,0,3\nC,2,3,0\nTotal,3,4,5\n", "must be square"),
        ("n,A,B,C\nA,0,1,2\nB,1,0,3\nC,2,3,0\nD,3,4,5\nE,1,1,1\n", "must be square"),
        ("1 2 1\n2 3 1\n3 1 1\n", "format='matrix' or format='edges'"),
        ("1 2 1200000000\n2 3 1200000001\n", "weighted=True or weighted=False"),
        ("1\t2\t1,234\n2\t3\t5\n", "decimal="),
        ("0 1 1 0\n1 0 0 1\n1 0 0 1\n", "must be square"),
        ("0 1 1 0 1\n1 0 0 1 1\n1 0 0 1\n1 1 1 0 1\n1 1 1 1 0\n", "line 3: expected 5 cells"),
        ("0 .5 1 1\n.5 0 nan 1\n1 1 0 1\n1 1 1 0\n", "line 2: a weight is NaN"),
        (b"\x00\x01\x02\xff" * 9 + b"\x00" * 3, "binary|not valid"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "cut short"),
        ('{"nodes": [1, 2], "links": []}', "JSON"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_options_settle_what_is_ambiguous(read):
    close(read("1 2 1\n2 3 1\n3 1 1\n", format="edges").degree, [2, 2, 2])
    close(read("1\t2\t1,234\n2\t3\t5\n", decimal=".").degree, [1234, 1239, 5])
    close(read("p,q,km,n\n1,2,7,0.5\n2,3,8,2\n", variable="n").adjacency, WEIGHTED)
    close(read("x y\na b\nb c\n", header=True, directed=True).adjacency, ARCS)
    assert read("Омск,b\nb,c\n".encode("cp1251"), encoding="cp1251").labels[0] == "Омск"


def spell(rows, rng, delimiter, encoding, ending):
    """Write a table as some program or person might."""
    comma = delimiter != "," and rng.random() < 0.5
    rows = [
        [str(c).replace(".", ",") if comma and isinstance(c, float) else str(c) for c in row]
        for row in rows
    ]
    if rng.random() < 0.5 and delimiter != " ":
        rows = [[f" {cell}  " if cell else cell for cell in row] for row in rows]
    if rng.random() < 0.5:
        rows.insert(rng.integers(1, len(rows)), [""] * len(rows[1]) * (delimiter != " "))
    if rng.random() < 0.5:
        rows = [["Wiring of specimen seven"], [], *rows]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=int(quoting)).writerows(
        rows
    )
    data = text.getvalue().encode(encoding)
    return gzip.compress(data) if rng.random() < 0.3 else data


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "|"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_random_networks_survive_every_spelling(read, delimiter, encoding):
    rng = np.random.default_rng([ord(delimiter), len(encoding), ord(encoding[-1])])
    for ending, as_matrix, named, header in itertools.product(
        ["\n", "\r\n", "\r"], *[[False, True]] * 3
    ):
        n = int(rng.integers(6, 12))
        a = random_matrix(n, 0.5, rng.integers(999), directed=True) + np.roll(np.eye(n), 1, 0) / 8
        labels = [f"région{i}" for i in range(n)] if named else [3 * i + 1 for i in range(n)]
        if as_matrix:
            rows, labelled = a.tolist(), named or header
            if labelled:
                rows = [
                    ["node", *labels],
                    *([label, *row] for label, row in zip(labels, rows, strict=True)),
                ]
            labels = labels if labelled else list(range(n))
        else:
            rows = [[labels[m], labels[i], float(a[i, m])] for i, m in np.argwhere(a)]
            rows = [["SOURCE", "Target", "weight"]] * header + rows
        net = read(spell(rows, rng, delimiter, encoding, ending), "NET.CSV", directed=True)
        order = [net.labels.index(label) for label in labels]
        close(net.adjacency.to_dense()[order][:, order], a, 0)


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1\n2\n",
        "omega\n0.5\n-1\n2\n",
        "0.5,-1,2\n",
        "c,2\na,0.5\nb,-1\n",
        "Node;Frequency\r\nb;-1\r\n a ;0,5\r\nc;2\r\n",
        "omega,size,label\n2,9,c\n0.5,9,a\n-1,9,b\n",
        "omega,node\n2,c\n0.5,a\n-1,b\n",
        "c,b,a\n2,-1,0.5\n",
    ],
)
def test_frequencies_come_in_node_order(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    close(tk.read_frequencies(tmp_path / "w.csv", tk.Network(PATH, labels="abc")), [0.5, -1, 2], 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n", "3 nodes, and it has 2"),
        ("a,1\nb,2\nd,3\n", "such as 'c'"),
        ("a,1\na,2\nb,3\n", "line 2: the node 'a' is listed twice"),
        ("1\nfast\n3\n", "line 2: expected a number"),
        ("0,5\n0,7\n1,5\n", "decimal=','"),
    ],
)
def test_faulty_frequencies_are_refused(tmp_path, text, message):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tk.read_frequencies(tmp_path / "w.csv", tk.Network(PATH, labels="abc"))
