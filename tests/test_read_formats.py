import gzip
import json
from pathlib import Path

import h5py
import networkx as nx
import numpy as np
import pytest
import torch
from scipy import io, sparse

import torchkura as tk
from tests.reference import close, random_matrix

SHARED = Path(__file__).parents[2] / "shared" / "networks"
REAL = [
    row | {"file": listed.parent / row["file"]}
    for listed in (SHARED / "expected.json", SHARED / "formats/expected.json")
    if listed.exists()
    for row in json.loads(listed.read_text())
]
FIXTURES = Path(__file__).with_name("fixtures")


def graph(a):
    kind = nx.Graph if (a == a.T).all() else nx.DiGraph
    return nx.relabel_nodes(nx.from_numpy_array(a.T, create_using=kind), lambda i: f"node {i}")


def write_hdf5(path, a, as_sparse):
    with h5py.File(path, "w", userblock_size=512) as store:
        if as_sparse:
            columns, group = sparse.csc_array(a), store.create_group("A")
            group.attrs["MATLAB_sparse"] = len(a)
            group.update({"data": columns.data, "ir": columns.indices, "jc": columns.indptr})
        else:
            store["A"] = a.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "dense.npy": np.save,
    "dense.npz": lambda path, a: np.savez(path, a=a, n=len(a)),
    "sparse.npz": lambda path, a: sparse.save_npz(path, sparse.csr_array(a)),
    "dense.mtx": io.mmwrite,
    "sparse.mtx": lambda path, a: io.mmwrite(path, sparse.coo_array(a)),
    "dense.mat": lambda path, a: io.savemat(path, {"A": a, "n": len(a), "name": "x"}),
    "sparse.mat": lambda path, a: io.savemat(path, {"A": sparse.csc_array(a)}),
    "old.mat": lambda path, a: io.savemat(path, {"A": a}, format="4"),
    "new.mat": lambda path, a: write_hdf5(path, a, False),
    "new-sparse.mat": lambda path, a: write_hdf5(path, a, True),
    "net.gml": lambda path, a: nx.write_gml(graph(a), path),
    "net.graphml": lambda path, a: nx.write_graphml(graph(a), path),
    "pajek.net": lambda path, a: nx.write_pajek(graph(a), path),
    "dense.txt": np.savetxt,
    "own.npz": lambda path, a: tk.write_network(tk.Network(a), path),
}


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_what_other_programs_write_is_read_plain_or_gzipped(tmp_path, name, directed):
    a, path, zipped = (
        random_matrix(7, directed=directed),
        tmp_path / name,
        tmp_path / f"{name.upper()}.GZ",
    )
    WRITERS[name](path, a)
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    for file in (path, zipped):
        close(tk.read_network(file).adjacency, a, 1e-15)


@pytest.mark.filterwarnings("ignore::torchkura.ReadWarning")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("%MatrixMarket matrix coordinate pattern symmetric \n\n2 2 1\n2 1", [[0, 1], [1, 0]]),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n2 1 3\n1 2 3\n",
            [[0, 3], [3, 0]],
        ),
        ('*Vertices 2\r\n1 "a b" 0.1\r\n*Arcs\r\n*Edges\r\n1 2 3\r\n', [[0, 3], [3, 0]]),
        ("*vertices 3\n*arcs\n1 2\n*edgeslist\n2 3\n", [[0, 0, 0], [1, 0, 1], [0, 1, 0]]),
        ("*Vertices 2\n*Matrix\n0 4\n0 0\n", [[0, 0], [4, 0]]),
        (
            "graph [ node [ id 5 ] node [ id 7 ] "
            "edge [ source 5 target 7 value 1e-02 ] edge [ source 5 target 7 value 2 ] ]",
            [[0, 2.01], [2.01, 0]],
        ),
    ],
)
def test_quirks_of_real_files(tmp_path, text, expected):
    (tmp_path / "net").write_bytes(text.encode())
    close(tk.read_network(tmp_path / "net").adjacency, expected, 1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "%%MatrixMarket matrix coordinate real general\n9000000000 9000000000 1\n1 2 1\n",
            "past the limit",
        ),
        ("%%MatrixMarket matrix array real general\n20000 20000\n1\n", "too short"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 2 1\n", "square"),
        ("%%MatrixMarket matrix coordinate real general\n%\n3 3 2\n1 2 1\n2 3 0,5\n", "line 5"),
        ("%%MatrixMarket matrix coordinate real general\n%\n3 3 2\n1 2 1\n2 9 1\n", "Line 5"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 3\n1 2 1\n", "Truncated"),
        ("*Vertices 9000000000\n*Edges\n1 2\n", "past the limit"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3.*outside"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "not a valid GML"),
        ('<?xml version="1.0"?><!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entity"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "net").write_text(text)
    with pytest.raises(ValueError, match=message):
        tk.read_network(tmp_path / "net")


@pytest.mark.parametrize("name", ["net.gml", "net.graphml", "sparse.mtx"])
def test_no_direction_is_invented_for_a_file_that_stores_none(tmp_path, name):
    a = random_matrix(5, 0.8)
    WRITERS[name](tmp_path / name, a)
    with pytest.warns(tk.ReadWarning, match="no direction"):
        close(tk.read_network(tmp_path / name, directed=True).adjacency, a, 1e-15)


def test_binary_files_are_not_trusted(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[None, 1], [1, None]]), allow_pickle=True)
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"shape": (10**6, 10**6), "descr": "<f8", "fortran_order": False}
        )
    io.savemat(tmp_path / "two.mat", {"C": 1 - np.eye(3), "D": 2 - 2 * np.eye(3)})
    for name, message in {
        "objects.npy": "allow_pickle",
        "huge.npy": "past the limit",
        "two.mat": r"variable=.*C \(3 × 3\), D",
    }.items():
        with pytest.raises(ValueError, match=message):
            tk.read_network(tmp_path / name)
    close(tk.read_network(tmp_path / "two.mat", variable="D").degree, 4)


@pytest.mark.parametrize(
    "net",
    [
        tk.Network(nx.grid_2d_graph(2, 3)),
        tk.Network(torch.tensor([[0, 0.1, 0], [-2, 0, 0], [0, 0, 0]]), labels=["=é", 7, "7"]),
        tk.generators.erdos_renyi(9, 3, realizations=3, seed=0),
        tk.generators.ring(200, lambda x: 1 / x),
    ],
    ids=["tuples", "float32", "batch", "ring"],
)
def test_a_saved_network_comes_back_whole(tmp_path, net):
    tk.write_network(net, tmp_path / "net.npz")
    back = tk.read_network(tmp_path / "net.npz")
    assert back.labels == net.labels and back.adjacency.dtype == net.adjacency.dtype
    close(back.adjacency, net.adjacency, 0)


def test_a_network_of_format_version_1_opens():
    net = tk.read_network(FIXTURES / "network-v1.npz")
    assert net.labels == ["a", 2, (3, 4)]
    close(net.adjacency, [[0, 1.5, 0], [2, 0, 0], [0, 0, 0]], 0)


@pytest.mark.filterwarnings("ignore::torchkura.ReadWarning")
@pytest.mark.parametrize("row", REAL, ids=lambda row: row["file"].name)
def test_real_files(row):
    net = tk.read_network(row["file"], **row["options"])
    assert (net.n_nodes, len(net.adjacency.values())) == (row["nodes"], row["nonzeros"])
    close(tk.leading_eigenpair(net).value, row["eigenvalue"], 0, 1e-9)
    failing = {"power.gml": {"degrees", "localization"}, "facebook_combined.txt": {"communities"}}
    diagnosis = tk.diagnose(net, tk.Parabolic())
    assert failing.get(row["file"].name, set()) <= set(diagnosis.problems)
    assert diagnosis.applies or "Caltech" not in row["file"].name


MORE = SHARED / "more"
LISTED = json.loads((MORE / "expected.json").read_text()) if MORE.exists() else []


@pytest.mark.filterwarnings("ignore::torchkura.ReadWarning")
@pytest.mark.parametrize("row", [r for r in LISTED if "nonzeros" in r], ids=lambda r: r["file"])
def test_real_grids_connectomes_and_arrays(row):
    net = tk.read_network(MORE / row["file"], **row["options"])
    assert (net.n_nodes, len(net.adjacency.values())) == (row["nodes"], row["nonzeros"])
    if "locking_coupling" in row:
        close(tk.leading_eigenpair(net).value, row["eigenvalue"], 0, 1e-8)
        power = tk.read_frequencies(MORE / row["file"], net)
        close(tk.locking_coupling(net, power), row["locking_coupling"], 0, 1e-4)
    if row["file"] == "Connectivity.h5":
        close(net.adjacency, tk.read_network(MORE / "ConnectivityAllen2mm.zip").adjacency)
    assert row["file"] != "connectivity_66.zip" or net.labels[0] == "rBSTS"
