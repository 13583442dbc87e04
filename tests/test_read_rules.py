"""Nothing that could change a network is dropped in silence, whatever the format."""

import json
import warnings
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import torchkura as tk
from tests.fuzz_readers import SEEDS, mutated, try_to_read
from tests.reference import close, random_matrix
from tests.test_read_text import ARCS, PATH, WEIGHTED, quiet

AWKWARD = Path(__file__).parents[2] / "shared" / "awkward"
ROWS = json.loads((AWKWARD / "expected.json").read_text()) if AWKWARD.exists() else []


def graphml(edges, keys="", graph='edgedefault="undirected"', more=""):
    nodes = "".join(f'<node id="{name}"/>' for name in "abc")
    return f"<graphml>{keys}<graph {graph}>{nodes}{edges}</graph>{more}</graphml>"


def gml(edges, head=""):
    return f"graph [ {head} node [ id 1 ] node [ id 2 ] node [ id 3 ] {edges} ]\n"


def gexf(edges, head=""):
    nodes = "".join(f'<node id="{name}"/>' for name in "abc")
    return f"<gexf><graph>{head}<nodes>{nodes}</nodes><edges>{edges}</edges></graph></gexf>"


AB_BC = '<edge source="a" target="b"/><edge source="b" target="c"/>'
GML_PATH = "edge [ source 1 target 2 ] edge [ source 2 target 3 ]"
ONE_EDGE = [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
MIXED = [[0, 1, 0], [1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a b {'weight':np.float64(0.5), 'colour': 'red'}\nb c { \"weight\" : 2e0 }\n", WEIGHTED),
        ('a,b,"{\'id\': 7, \'Weight\': 0.5}"\nb,c,"{""Weight"": 2, ""label"": null}"\n', WEIGHTED),
        ("a b {'label': \"it's {'weight': 9}\", 'weight': .5}\nb c {'weight': 2}\n", WEIGHTED),
        ("(0, 1) (0, 2) {'weight': 0.5}\n(0, 2) ((1, 1), 'x y') {'weight': 2}\n", WEIGHTED),
        ("(1, 2, 0.5),\n(2, 3, 2)\n", WEIGHTED),
        ("a -> b\nc <- b\n", ARCS),
        ("a -- b 0.5\nb -- c 2\n", WEIGHTED),
        ("source,target,directed\na,b,false\nb,c,true\n", MIXED),
        ('"V7" "V8" "w"\n"1" "a" "b" 0.5\n"2" "b" "c" 2\n', WEIGHTED),
        ("X,from,to,colour\n1,a,b,red\n2,b,c,blue\n", PATH),
        ("a,b,c,name\n0,1,0,a\n1,0,1,b\n0,1,0,c\n", PATH),
        (",V,V,V\nV,0,1,0\nV,1,0,1\nV,0,1,0\n", PATH),
        (gml(GML_PATH + 'edge [ source 2 target 1 graphics [ fill "#F00" ] ]'), PATH),
        (gml(GML_PATH, 'directed 1 label "not directed 0 ]"'), ARCS),
        (graphml('<edge source="a" target="b"/><edge source="b" target="c" directed="1"/>'), MIXED),
        (gexf('<edge source="a" target="b"/><edge source="b" target="c" type="directed"/>'), MIXED),
        ("*Vertices 3\n*Edges\n1 2 0.5\n2 1 0.5\n2 3 2\n", WEIGHTED),
        ("*Vertices 3\n*Edges\n1 2 1\n2 1 1\n*Arcs\n2 3 1\n", MIXED),
        ("*Vector v\n*Vertices 3\n1\n2\n3\n*Network n\n*Vertices 3\n*Arcs\n1 2\n2 3\n", ARCS),
        (
            '{"nodes": [{}, {}, {}], '
            '"links": [{"source": 0, "target": 1}, {"source": 2, "target": 1}]}',
            PATH,
        ),
        ('{"directed": true, "edges": [{"from": "a", "to": "b"}, {"from": "b", "to": "c"}]}', ARCS),
    ],
)
def test_what_is_plain_is_read_without_a_warning(read, text, expected):
    close(read(text).adjacency, expected, 0)


KM = '<key id="d" attr.name="km" for="all"><default>2</default></key>'
TWO_GML = gml("edge [ source 1 target 2 ]") + gml(GML_PATH)
TWO_GRAPHML = graphml('<edge source="a" target="b"/>', more=f'<graph id="G">{AB_BC}</graph>')
TWO_PAJEK = "*Network x\n*Vertices 3\n*Edges\n1 2\n*Network y\n*Vertices 3\n*Edges\n1 2\n2 3\n"


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            "u,v,w,km\n1,2,1,0.5\n2,3,1,2\n",
            "column 'km'; variable='km'",
            {"variable": "km"},
            WEIGHTED,
        ),
        ("a b 1 0.5\nb c 1 2\n", "column 4; variable='4'", {"variable": "4"}, WEIGHTED),
        ("a b {'km': 0.5}\nb c {'km': 2}\n", "variable='km'", {"variable": "km"}, WEIGHTED),
        ("a b {'km': 0.5}\nb c {'km': 2}\n", "variable='km'", {"weighted": True}, WEIGHTED),
        (graphml(AB_BC, KM), "attribute 'km'", {"variable": "km"}, 2 * np.array(PATH)),
        ("from,to,kind\n" + "a,b,x\n" + "b,c,y\n", "merged.*part='x'", {"part": "x"}, ONE_EDGE),
        ("from,to,layer\n1,2,1\n2,3,2\n", "merged.*part='1'", {"part": 1}, ONE_EDGE),
        (
            "from,to,Type\na,b,Dirigida\nb,c,Dirigida\n",
            "'Dirigida'.*directed=True",
            {"directed": True},
            ARCS,
        ),
        ("from,to,Type\na,b,Directed\nb,c,Odd\n", "'Odd' is not known", {"directed": False}, PATH),
        ("b;a;c\n", "format='adjlist'", {"format": "adjlist"}, [[0, 1, 1], [1, 0, 0], [1, 0, 0]]),
        (
            '*Vertices 3\n*Edges :1 "x"\n1 2\n*Edges :2\n2 3\n',
            "merged.*part='x'",
            {"part": "x"},
            ONE_EDGE,
        ),
        (TWO_GML, "ignored '2'; part=", {"part": "2"}, PATH),
        (TWO_GRAPHML, "ignored 'G'; part=", {"part": "G", "directed": False}, PATH),
        (TWO_PAJEK, "ignored 'y'; part=", {"part": "y"}, PATH),
    ],
)
def test_a_warning_names_the_option_that_uses_what_was_left(read, text, message, options, expected):
    with pytest.warns(tk.ReadWarning, match=message):
        read(text)
    close(read(text, **options).adjacency, expected, 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "from,to,kind\n" + "".join(f"{i},{i + 1},{'xy'[i > 300]}\n" for i in range(400)),
            "'x', 'y'",
        ),
        (graphml(AB_BC + '<hyperedge><endpoint node="a"/></hyperedge>'), "hyperedge"),
        (graphml(AB_BC + '<node id="g"><graph><node id="x"/></graph></node>'), "nested graph"),
        (gexf('<edge source="a" target="b" start="1" end="2"/>'), "changes in time"),
        ("%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 +1.5 7\n", "further ones"),
        ("0\n0.5 0\n0 2 0\n", "half of a symmetric matrix"),
        ("0 1 3\n1 2 5\n2 3 4\n3 4 1\n4 5 2\n5 0 7\n", "read as edges, but.*format='adjlist'"),
    ],
    ids=range(7),
)
def test_other_things_that_are_merged_or_left_get_a_warning(read, text, message):
    with pytest.warns(tk.ReadWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a b {'weight': __import__('os').getpid()}\n", "must be a number"),
        ("a b {'weight': 1}\nb c {'weight': 2\n", "line 2: expected two nodes and a dictionary"),
        ("a likes b\nb likes c\nc likes a\n", "'likes' looks like a relation.*format='sif'"),
        ("Left V1 Left V2\nLeft V2 Right V1\n", "quote names that have spaces"),
        ("".join(f"{i} {(i + 1) % 9} {(i - 1) % 9}\n" for i in range(9)), "format='adjlist'"),
        ("0 1 2 3\n1 2 5\n2 4 5\n3 4\n4\n5\n", "format='adjlist'"),
        ("1: 2 3\n2: 1\n3: 1\n", "line 1: each row looks like a node and a list"),
        ("a [b, c]\nb [a]\n", "format='adjlist'"),
        ("Ann Lee E1 {}\nBo Wu E2 {}\n", "if names have spaces"),
        ("Ann Lee E1\nAnn Lee E2\nBo Wu E2\nBo Wu E3\n", "'Ann Lee' looks like one name"),
        ("[(0, 1), (1, 2)]", "a Python list"),
        ("0.5\n0.1 0.2\n0.3 0.4 0.7\n", "triangle, without a diagonal"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 1.5e", "line 3: '1.5e'"),
    ],
)
def test_other_tables_are_refused_with_the_true_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text", ["0.5x\n1\n2\n", "0.5x\n1\n2\n3\n", "fast\n1\n2\n", "a,?\nb,1\nc,2\n"]
)
def test_a_bad_first_frequency_is_no_title(tmp_path, text):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(ValueError, match="line 1: expected a number"):
        tk.read_frequencies(tmp_path / "w.csv", tk.Network(PATH, labels="abc"))


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_many_names_are_numbered_as_few_are(read, delimiter, monkeypatch):
    monkeypatch.setattr("torchkura.io.cells._COMPILED_FROM", 0)
    monkeypatch.setattr("torchkura.kernels.naming._FIRST_SLOTS", 4)
    monkeypatch.setattr("torchkura.io.cells._names", None)
    names = [f"n{i}" for i in range(300)] + ["voilà", "Å", "x" * 40 + "1", "x" * 40 + "2"]
    net = read("".join(f"{a}{delimiter}{b}\n" for a, b in pairwise(names)))
    assert net.labels == names
    close(net.adjacency, np.eye(304, k=1) + np.eye(304, k=-1), 0)


def frame(graph):
    return nx.to_pandas_edgelist(graph)


WRITERS = {
    "a.edgelist": nx.write_edgelist,
    "a.txt.bz2": nx.write_weighted_edgelist,
    "a.adjlist": nx.write_adjlist,
    "a.gml": nx.write_gml,
    "a.graphml": nx.write_graphml,
    "a.gexf": nx.write_gexf,
    "a.net": nx.write_pajek,
    "a.json": lambda g, path: path.write_text(json.dumps(nx.node_link_data(g, edges="links"))),
    "a.csv.xz": lambda g, path: frame(g).to_csv(path),
    "a.zip": lambda g, path: frame(g).to_csv(path, sep="\t", index=False),
    "a.xlsx": lambda g, path: frame(g).to_excel(path),
    "matrix.xlsx": lambda g, path: nx.to_pandas_adjacency(g).T.to_excel(path),
    "matrix.csv": lambda g, path: nx.to_pandas_adjacency(g).T.to_csv(path),
    "a.sif": lambda g, path: path.write_text("".join(f"{u}\tpp\t{v}\n" for u, v in g.edges)),
    "a.mat": lambda g, path: savemat(path, {"s": {"A": sparse.csc_array(nx.to_numpy_array(g).T)}}),
}
WITHOUT_DIRECTION = ("a.edgelist", "a.txt.bz2", "a.adjlist", "a.csv.xz", "a.zip", "a.xlsx", "a.sif")


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_random_networks_come_back_from_what_other_libraries_write(tmp_path, name):
    rng = np.random.default_rng([*name.encode()])
    for directed in [False, True] * 6:
        n, is_named = int(rng.integers(5, 25)), rng.random() < 0.5
        a = random_matrix(n, rng.uniform(0.1, 0.9), rng.integers(999), directed)
        a += (np.eye(n, k=1) + np.eye(n, k=-1) / (1 + directed)) * 10.0 ** rng.integers(-7, 4)
        labels = [f"é{i}" if is_named else int(i) for i in 3 * rng.permutation(n)]
        graph = nx.from_numpy_array(a.T, create_using=nx.DiGraph if directed else nx.Graph)
        WRITERS[name](nx.relabel_nodes(graph, dict(enumerate(labels))), tmp_path / name)
        options = {"directed": True} if directed and name in WITHOUT_DIRECTION else {}
        net = tk.read_network(tmp_path / name, **options)
        places = {str(label): i for i, label in enumerate(net.labels)}
        order = [*range(n)] if name == "a.mat" else [places[str(label)] for label in labels]
        expected = 1.0 * (a != 0) if name in ("a.adjlist", "a.sif") else a
        close(net.adjacency.to_dense()[order][:, order], expected, 0, 1e-14)
        assert net.directed == (expected != expected.T).any()


@pytest.mark.slow
@quiet
def test_damaged_text_raises_nothing_but_value_error(tmp_path):
    rng = np.random.default_rng(0)
    outcomes = [try_to_read(mutated(seed, rng), tmp_path) for seed in SEEDS * 25]
    assert 0 < sum(outcomes) < len(outcomes)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"])
def test_awkward_files(row):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            net = tk.read_network(AWKWARD / row["file"], **row["options"])
        except ValueError as error:
            way_out = "line" if row["must"] == "refuse" else "="
            assert row["must"] != "read" and way_out in str(error)
            return
    is_right = (net.n_nodes, len(net.adjacency.values())) == (row["nodes"], row["nonzeros"])
    is_right = is_right and np.allclose(tk.leading_eigenpair(net).value, row["eigenvalue"], 1e-8)
    assert is_right or (row["must"] != "read" and "=" in str(caught[0].message))


@pytest.mark.parametrize(
    "text",
    [
        "b a c\na\n",
        "b: a, c\na: b\nc: b\n",
        "2\t1 3\n",
        "b ['a', 'c']\na []\n",
        "b\ta,c\na\tb\nc\tb\n",
        "left V1;a;c\na\nc\n",
    ],
)
def test_adjacency_lists_have_many_spellings(read, text):
    assert sorted(read(text, format="adjlist").degree.tolist()) == [1, 1, 2]
