"""Structs, stacks, archives and workbooks."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.io import savemat

import torchkura as tk
from tests.reference import close, random_matrix
from torchkura.cli import main

A = random_matrix(5, 0.8, directed=True)
STACK = np.stack([random_matrix(5, 0.8, seed) for seed in range(3)])
EDGES, PATH = b"a b\nb c\n", [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def cell(members):
    made = np.empty(len(members), object)
    made[:] = list(members)
    return made


def text_of(a):
    return "\n".join(" ".join(map(repr, row)) for row in a.tolist()).encode()


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("content", "variable", "expected"),
    [
        ({"Problem": {"A": sparse.csc_array(A), "Zeros": sparse.eye_array(5), "id": 3}}, None, A),
        ({"study": {"data": {"sc": A}, "name": "x"}}, None, A),
        ({"study": {"sc": A, "fc": A.T}, "affine": np.eye(4)}, "study.fc", A.T),
        ({"study": {"sc": A}, "other": {"sc": A.T}}, "other", A.T),
        ({"sc": np.moveaxis(STACK, 0, 2), "age": [[30, 40, 50]]}, None, STACK),
        ({"sc": cell(STACK)}, None, STACK),
        ({"sc": cell([*map(sparse.csc_array, STACK)])}, "sc{2}", STACK[1]),
        ({"s": np.array([(a, 1) for a in STACK], [("sc", object), ("id", object)])}, None, STACK),
        ({"s": np.array([(a,) for a in STACK], [("sc", object)])}, "s(3).sc", STACK[2]),
        ({"sc": sparse.csc_array(A > 0)}, None, 1.0 * (A > 0)),
    ],
)
def test_matlab_structs_cells_and_stacks(tmp_path, content, variable, expected, compressed):
    savemat(tmp_path / "a.mat", content, do_compression=compressed)
    close(tk.read_network(tmp_path / "a.mat", variable=variable).adjacency, expected, 0)


def test_structs_and_cells_of_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w") as store:
        store["study/one"], store["study/many"] = A.T, STACK.transpose(0, 2, 1)
        members = [store.create_dataset(f"#refs#/{i}", data=a.T).ref for i, a in enumerate(STACK)]
        store["cells"] = np.array([members], h5py.ref_dtype)
    for variable, expected in {"study.one": A, "study.many": STACK, "cells": STACK}.items():
        close(tk.read_network(tmp_path / "a.mat", variable=variable).adjacency, expected, 0)


def test_other_square_arrays_and_ambiguous_axes_are_named(tmp_path):
    savemat(tmp_path / "a.mat", {"A": A, "study": {"sc": A.T}})
    with pytest.warns(tk.ReadWarning, match=r"variable= chooses among.*study\.sc"):
        close(tk.read_network(tmp_path / "a.mat").adjacency, A, 0)
    savemat(tmp_path / "a.mat", {"sc": cell([A, A[:4, :4]])})
    with pytest.raises(ValueError, match=r"sc\{1\} \(5 × 5\), sc\{2\} \(4 × 4\)"):
        tk.read_network(tmp_path / "a.mat")
    np.save(tmp_path / "a.npy", np.stack([A] * 5))
    with pytest.warns(tk.ReadWarning, match="the first is taken to count the subjects"):
        close(tk.read_network(tmp_path / "a.npy")[4].adjacency, A, 0)
    np.save(tmp_path / "a.npy", np.stack([A, 0 * A]))
    with pytest.raises(ValueError, match="network 1: it has no edges"):
        tk.read_network(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (bz2.compress(EDGES), {}),
        (lzma.compress(EDGES), {}),
        (zipped({"d/": "", "d/n.txt": EDGES, "README": "x", "__MACOSX/d/._n.txt": "x"}), {}),
        (zipped({"n.txt.gz": gzip.compress(EDGES)}), {"format": "edges"}),
        (zipped({"one.txt": "x y", "../two.txt": EDGES}), {"part": "../two.txt"}),
        (zipped({"one.txt": "x y", "two.txt": EDGES}), {"variable": "two.txt"}),
    ],
    ids=range(6),
)
def test_compressed_and_zipped_files_are_read_in_memory(tmp_path, content, options):
    (tmp_path / "net").write_bytes(content)
    close(tk.read_network(tmp_path / "net", **options).adjacency, PATH, 0)
    assert [path.name for path in tmp_path.iterdir()] == ["net"]


def test_the_virtual_brains_archive_has_its_labels(tmp_path):
    centres = "".join(f"r{i} 0.5 -1 2\n" for i in range(5))
    members = {"c/weights.txt.bz2": bz2.compress(text_of(A)), "c/centres.txt": centres}
    others = {"c/tract_lengths.txt": text_of(9 * A), "c/areas.txt": "1\n" * 5}
    (tmp_path / "c.zip").write_bytes(zipped(members | others))
    net = tk.read_network(tmp_path / "c.zip")
    close(net.adjacency, A, 0)
    assert net.labels == ["r0", "r1", "r2", "r3", "r4"]


def test_every_container_obeys_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("torchkura.io.source.MAX_BYTES", 9000)
    large = EDGES * 5000
    savemat(tmp_path / "0", {"s": {"a": np.ones((99, 99))}}, False, do_compression=True)
    pd.DataFrame(np.ones((40, 40))).to_excel(workbook := io.BytesIO())
    packed = [bz2.compress(large), lzma.compress(large), zipped({"n": large}), workbook.getvalue()]
    for i, content in enumerate([*packed, zipped({"n": gzip.compress(large)})], 1):
        (tmp_path / str(i)).write_bytes(content)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="larger than the limit"):
            tk.read_network(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x28\xb5\x2f\xfd\x04\0\0", "zstd.*`zstd -d`"),
        (b"// made by hand\nstrict digraph G\n{\n a -> b [weight=2];\n}", "DOT.*gv2gml"),
        (b"graph {\n a -- b\n}", "DOT"),
        (b"DL\nN=3\nFORMAT = FULLMATRIX\nDATA:\n0 1 0\n", "UCINET.*Pajek"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls.*\.xlsx"),
        (pickle.dumps([1, 2]), "pickle"),
        (b"<?xml version='1.0'?><svg/>", "root <svg>"),
        (b"<?xml version='1.0'?><gexf><graph>", "not a valid GEXF"),
        (b"<!DOCTYPE html><html></html>", "web page"),
        (b'{"elements": []}', "node_link_data"),
        (zipped({"a.txt": EDGES, "b.txt": EDGES}), "part= chooses among: a.txt, b.txt"),
        (zipped({"a.txt": b"1 2\n2 3\n3\n"}), r"net/a\.txt, line 3"),
        (zipped({"a": zipped({"b": zipped({"c": EDGES})})}), "within archives"),
        (zipped({"a.txt": EDGES})[:-30], "not a valid zip"),
        (bz2.compress(EDGES)[:-9], "bzip2 data is damaged"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_is_not_read_is_refused_by_its_name(tmp_path, content, message):
    (tmp_path / "net").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        tk.read_network(tmp_path / "net")


def test_a_workbook_names_its_other_sheets(tmp_path):
    edges = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "weight": [1.234, 2]})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(A, [*"vwxyz"], [*"vwxyz"]).to_excel(book, sheet_name="SC", startcol=2)
        edges.to_excel(book, sheet_name="Edges", index=False)
    with pytest.warns(tk.ReadWarning, match="'Edges', and ignored 'SC'; part="):
        close(tk.read_network(tmp_path / "a.xlsx").degree, [1.234, 3.234, 2])
    close(tk.read_network(tmp_path / "a.xlsx", part="SC").adjacency, A, 1e-15)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_matrix_that_is_symmetric_to_rounding_is_undirected(tmp_path, dtype):
    a = np.corrcoef(np.random.default_rng(0).normal(size=(30, 50)), dtype=dtype)
    np.fill_diagonal(a, np.nan)
    np.save(tmp_path / "a.npy", a)
    with pytest.warns(tk.ReadWarning, match="self-loop"):
        read = tk.read_network(tmp_path / "a.npy")
    assert (np.nan_to_num(a) != np.nan_to_num(a.T)).any()
    for net in (read, tk.Network(a), tk.Network(sparse.coo_array(a))):
        assert not net.directed
        close(net.adjacency, np.nan_to_num(a), np.finfo(dtype).eps)
    skewed = a * (1 + 1000 * np.finfo(dtype).eps * np.tri(30, dtype=dtype))
    assert [net.directed for net in tk.Network(np.stack([a, skewed]))] == [False, True]
    tracked = torch.tensor(a, requires_grad=True)
    tk.Network(tracked).degree[0].backward()
    close(tracked.grad, np.outer(np.arange(30) == 0, np.arange(30) > 0) * 1.0, 0)


def test_a_data_frame_keeps_its_labels_and_is_aligned_by_them():
    frame = pd.DataFrame(A, [*"vwxyz"], [*"vwxyz"])
    for net in map(tk.Network, (frame, frame[[*"zyxwv"]], frame.reset_index(drop=True))):
        assert net.labels == [*"vwxyz"]
        close(net.adjacency, A, 0)
    with pytest.raises(TypeError, match="move its labels to the index"):
        tk.Network(frame.reset_index())


@pytest.mark.slow
def test_the_commands_take_each_subject_at_its_own_threshold(tmp_path, capsys):
    a = 1 - np.eye(12)
    np.save(path := tmp_path / "subjects.npy", np.stack([a, 4 * a]))
    expected = tk.Parabolic().k0 / np.array([11, 44])
    short = ["--transient", "10", "--duration", "10", "--out", str(tmp_path)]
    short += ["--points", "3"]
    for command, options in {
        "inspect": [],
        "onset": short,
        "ensemble": [*short, "--realizations", "2"],
    }.items():
        assert main([command, str(path), *options]) == 0
        assert command == "ensemble" or f"{expected[1]:.4g}" in capsys.readouterr().out
        capsys.readouterr()
        assert main([command, str(path), *options, "--json"]) == 0
        report = json.loads(capsys.readouterr().out)
        close(report["critical_coupling"], expected)
        if options:
            close(np.array(report["k"])[:, 0], 0.6 * expected)
