"""Arrays of edges, sparse matrices in parts, PyTorch's files and HDF5."""

import h5py
import numpy as np
import pytest
import torch
from scipy import sparse

import torchkura as tk
from tests.reference import close, random_matrix

A = random_matrix(6, 0.6, directed=True)
HEAD, TAIL = np.nonzero(A)
INDEX, WEIGHT, CSR = np.stack([TAIL, HEAD]), A[HEAD, TAIL], sparse.csr_array(A)


@pytest.fixture
def saved(tmp_path):
    def saved(content, suffix, **options):
        path = tmp_path / f"a.{suffix}"
        if suffix == "pt":
            torch.save(content, path)
        else:
            np.save(path, content) if suffix == "npy" else np.savez(path, **content)
        return tk.read_network(path, **options)

    return saved


@pytest.mark.parametrize("edges", [INDEX, INDEX.T, INDEX.T.astype(float)], ids=range(3))
def test_an_array_of_edges_either_way_round(saved, edges):
    close(saved(edges, "npy", directed=True).adjacency, 1.0 * (A > 0))
    others = {"position": np.random.default_rng(0).random((6, 2)), "masks": np.ones((2, 6), bool)}
    close(saved({"edges": edges, "weight": WEIGHT} | others, "npz", directed=True).adjacency, A)


def test_two_edges_are_a_matrix_unless_the_format_says_otherwise(saved):
    close(saved(np.array([[0, 1], [2, 0]]), "npy").adjacency, [[0, 1], [2, 0]])
    close(saved(np.array([[0, 1], [2, 0]]), "npy", format="edges").degree, [2, 1, 1])


def test_numbers_without_an_edge_stay_as_nodes_and_are_reported(saved):
    with pytest.warns(tk.ReadWarning, match="numbered from 0"):
        assert saved(INDEX + 1, "npy", directed=True).n_nodes == 7
    assert saved({"edge_index": INDEX, "num_nodes": 9}, "npz").n_nodes == 9
    close(saved({"edge_index": INDEX, "x": np.eye(8)}, "npz").degree[:6], (A > 0).sum(1))


def test_variable_chooses_the_edges_or_their_weights(saved):
    arrays = {"train_edges": INDEX[:, :5], "all_edges": INDEX}
    with pytest.raises(ValueError, match="variable= chooses among: train_edges, all_edges"):
        saved(arrays, "npz")
    assert saved(arrays, "npz", variable="all_edges", directed=True).n_edges == len(WEIGHT)
    arrays = {"edge_index": INDEX, "edge_attr": WEIGHT[:, None]}
    with pytest.warns(tk.ReadWarning, match="variable='edge_attr' reads it as the weights"):
        saved(arrays, "npz")
    close(saved(arrays, "npz", variable="edge_attr").adjacency, A)


@pytest.mark.parametrize("prefix", ["adj_", "adj_matrix.", ""])
def test_a_sparse_matrix_in_parts(saved, prefix):
    def parts(prefix, matrix):
        return {prefix + n: getattr(matrix, n) for n in ("data", "indices", "indptr", "shape")}

    features = parts("attr_", sparse.csr_array(np.ones((6, 3))))
    close(saved(parts(prefix, CSR) | features, "npz").adjacency, A)
    with pytest.raises(ValueError, match=r"a\.npz"):
        saved(parts(prefix, CSR) | {f"{prefix}indices": CSR.indices + 50}, "npz")


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_pytorch_file(saved, tmp_path):
    index, weight = torch.tensor(INDEX), torch.tensor(WEIGHT, requires_grad=True)
    close(saved(index, "pt").adjacency, 1.0 * (A > 0))
    graph = {"edge_index": index, "edge_weight": weight, "num_nodes": 6, "name": "x"}
    dense = torch.tensor(A)
    for content in (graph, [{"graph": graph}], dense, dense.to_sparse(), dense.to_sparse_csr()):
        close(saved(content, "pt").adjacency, A)
    torch.save(graph, tmp_path / "old", _use_new_zipfile_serialization=False)
    close(tk.read_network(tmp_path / "old").adjacency, A)


def test_a_pytorch_file_runs_no_code(saved, tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    with pytest.raises(ValueError, match="could run code"):
        saved({"edge_index": torch.tensor(INDEX), "other": Payload()}, "pt")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        (INDEX / 2, "npy", "whole numbers from 0"),
        (INDEX - 1, "npy", "whole numbers from 0"),
        (INDEX * 10**9, "npy", "past the limit"),
        ({"edge_index": INDEX, "num_nodes": 3}, "npz", "num_nodes is 3"),
        ({"edge_index": torch.zeros(1, 1).long().expand(2, 10**10)}, "pt", "past the limit"),
        ({"bias": torch.zeros(3)}, "pt", "no square matrix"),
    ],
    ids=range(6),
)
def test_what_is_no_array_of_edges_is_refused(saved, content, suffix, message):
    with pytest.raises(ValueError, match=message):
        saved(content, suffix)


def test_only_matlabs_hdf5_is_transposed(tmp_path):
    with h5py.File(tmp_path / "plain.h5", "w") as store:
        store["brain/weights"], store["stack"] = A, np.stack([A, 2 * A])
    close(tk.read_network(tmp_path / "plain.h5", variable="brain/weights").adjacency, A)
    close(tk.read_network(tmp_path / "plain.h5", variable="stack").adjacency, [A, 2 * A])
    with h5py.File(tmp_path / "marked.h5", "w") as store:
        store.create_dataset("weights", data=A.T).attrs["MATLAB_class"] = np.bytes_("double")
    close(tk.read_network(tmp_path / "marked.h5").adjacency, A)


@pytest.mark.parametrize(
    ("variable", "expected"),
    [("s(3).sc", 3 * A), ("s(2)", 2 * A), ("s.sc{3}", 3 * A), (None, [A, 2 * A, 3 * A])],
)
def test_an_array_of_structs_in_matlab_7_3(tmp_path, variable, expected):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as store:
        store.create_group("s").attrs["MATLAB_class"] = np.bytes_("struct")
        for field, value in {"sc": A.T, "age": np.ones((1, 1))}.items():
            own = [store.create_dataset(f"#refs#/{field}{i}", data=i * value) for i in (1, 2, 3)]
            store[f"s/{field}"] = np.array([[member.ref] for member in own], h5py.ref_dtype)
    close(tk.read_network(tmp_path / "a.mat", variable=variable).adjacency, expected)
