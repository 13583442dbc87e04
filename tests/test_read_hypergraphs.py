"""Hypergraph files, and the commands' options for the parts beyond the sine."""

import gzip
import json

import numpy as np
import pytest

import torchkura as tk
from tests.reference import close, dense, outside_the_theory
from torchkura.base.errors import collecting
from torchkura.cli import main

EDGES = [[10, 2], [2, 3], [3, 4], [4, 2, 10], [2, 3, 4, 5], [7]]
LABELS = [2, 3, 4, 5, 7, 10]


def hif(members=EDGES, **more):
    incidences = [{"edge": i, "node": x} for i, nodes in enumerate(members) for x in nodes]
    return json.dumps({"incidences": incidences} | more)


@pytest.fixture
def hyper(tmp_path):
    def hyper(content, name="h.json", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        with collecting() as hyper.warned:
            return tk.read_hypergraph(tmp_path / name, **options)

    return hyper


def pairs_of(found):
    labels = found.network.labels
    return {(int(labels[a]), int(labels[b])) for a, b in np.argwhere(np.triu(dense(found.network)))}


@pytest.mark.parametrize("kind", ["hif", "xgi", "pair", "gzip"])
def test_every_format_gives_the_same_pairs_and_triangles(kind, hyper, tmp_path):
    (tmp_path / "a-nverts.txt").write_text("".join(f"{len(x)}\r\n" for x in EDGES))
    content = {
        "hif": [hif(nodes=[{"node": 7}])],
        "xgi": [json.dumps({"edge-dict": {i: [*map(str, x)] for i, x in enumerate(EDGES)}})],
        "pair": ["\n".join(str(x) for nodes in EDGES for x in nodes), "a-simplices.txt"],
        "gzip": [gzip.compress(hif().encode()), "h.json.gz"],
    }[kind]
    found = hyper(*content)
    assert [*map(int, found.network.labels)] == LABELS
    assert pairs_of(found) == {(2, 10), (2, 3), (3, 4)} and found.weight is None
    assert found.triangles.tolist() == [[0, 2, 5]]
    assert len(hyper.warned) == 1 and "dropped 1 hyperedge(s) of 4" in hyper.warned[0]
    with pytest.raises(ValueError, match="read_hypergraph reads"):
        tk.read_network(tmp_path / [*content, "h.json"][1])

    found = hyper(*content, faces=True)
    assert (len(pairs_of(found)), len(found.triangles), hyper.warned) == (8, 5, [])
    assert (dense(found.network) <= 1).all()


def test_a_simplicial_complex_has_its_faces_and_declared_nodes_keep_their_order(hyper):
    nodes = [{"node": x, "attrs": {"label": x.upper()}} for x in "cab"]
    found = hyper(hif([[*"abc"]], nodes=nodes, **{"network-type": "asc"}))
    assert found.network.labels == [*"CAB"] and found.network.n_edges == 3


def test_weights_are_read_and_those_of_repeats_add_up(hyper):
    edges = [
        {"edge": 0, "weight": 2},
        {"edge": 1, "attrs": {"weight": 3}},
        {"edge": 3, "weight": 0.5},
    ]
    content = hif([[0, 1], [1, 0], [1, 2], [0, 1, 2]], edges=edges)
    found = hyper(content)
    close(found.network.degree, [5, 6, 1])
    close(found.weight, [0.5])
    assert "added their weights" in hyper.warned[0]
    close(hyper(content, weighted=False).network.degree, [1, 2, 1])


def test_nodes_that_r_would_not_count_are_pointed_out(hyper):
    hyper(hif([[0, 1], [0, 1, 2]]))
    assert "1 node(s) are in triangles but in no pair" in hyper.warned[0]
    found = hyper(hif([[0, 1, 2]]))
    close(tk.order_parameter(found.network, [0, 0, np.pi]), 1 / 3)
    terms = [tk.Triads(found.triangles, 1.0)]
    close(tk.simulate(found.network, [0, 0, 0], 5, theta0=[0, 0.1, 0.2], terms=terms).r, 1, 1e-6)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (hif()[:-9], "h.json", "not a valid JSON"),
        ('{"links": []}', "h.json", "neither the"),
        ('{"incidences": [{"edge": 1}]}', "h.json", 'incidence no. 1 needs .* "node"'),
        ('{"incidences": 3}', "h.json", "not a valid HIF"),
        ('{"edge-dict": {"a": "12"}}', "h.json", "hyperedge 'a' must be a list"),
        (hif(**{"network-type": "directed"}), "h.json", "directed=False reads it"),
        (hif([[1]]), "h.json", "no hyperedges of two or three"),
        ("1 2\n2 3\n", "h.txt", "no line lists three nodes"),
        ("1\n2\n", "b-simplices.txt", "needs b-nverts.txt"),
        ("1\n2\n", "a-simplices.txt", "2 members, and the sizes .* add up to 3"),
        ("1\n2\nx\n", "a-simplices.txt", "line 3: 'x' is not a whole number"),
    ],
)
def test_a_faulty_file_is_named(content, name, message, hyper, tmp_path):
    (tmp_path / "a-nverts.txt").write_text("3\n")
    with pytest.raises(ValueError, match=message):
        hyper(content, name)


def test_too_many_faces_are_refused_before_they_are_listed(hyper):
    with pytest.raises(ValueError, match="past the limit"):
        hyper(hif([range(2000)]), faces=True)


@outside_the_theory
def test_the_commands_options_build_the_model_that_python_does(hyper, tmp_path, capsys):
    found = hyper(hif(), faces=True)
    options = "--faces --harmonics 1,2 --cos-harmonics 0.1 --forcing 0.5 --forcing-frequency 2"
    options += " --forcing-harmonic 2 --triads 0.3 --triad-form asymmetric --relative-triads"
    options += " --plasticity 0.5 --points 2 --continuation both --transient 0 --duration 0.5"
    command = ["onset", str(tmp_path / "h.json"), *options.split(), "--dt", "0.05", "--json"]
    assert main([*command, "--out", str(tmp_path)]) == 0
    printed = json.loads(capsys.readouterr().out)
    model = {
        "coupling": tk.Harmonics([1, 2], [0.1]),
        "terms": [
            tk.Forcing(0.5, 2, harmonic=2),
            tk.Triads(found.triangles, 0.3, None, "asymmetric", True),
        ],
        "plasticity": tk.Plasticity(0.5, -np.pi / 2),
    }
    times = {"transient": 0, "duration": 0.5, "dt": 0.05, "continuation": True, "seed": 0}
    own = tk.onset(found.network, tk.Parabolic(), k=printed["k"], **model, **times)
    close(printed["r_harmonic_2"], own.simulation.r_harmonics[:, 0], 1e-6)
    assert printed["first_harmonic"] == 2 and printed["locking_coupling"] is None

    assert main(["onset", "--forcing-frequency", "2"]) == 2
    assert "--forcing-frequency needs --forcing" in capsys.readouterr().err


def test_names_that_look_alike_are_pointed_out_and_whole_floats_are_ids(hyper):
    assert hyper(hif([[1.0, 2], [2.0, 3]])).network.labels == [1, 2, 3]
    hyper(hif([["ann", "bob"], ["Bob ", "ann"]]))
    assert "Bob" in hyper.warned[0]
