import copy
import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse

import torchkura as tk
from tests.reference import close, dense, random_matrix
from torchkura.linalg import host_products
from torchkura.linalg import matrix as matrices
from torchkura.linalg.iterated import for_iterations
from torchkura.network import matrix_of

A = random_matrix(7, directed=True)
SOURCES = {
    "numpy": lambda a: a,
    "list": lambda a: a.tolist(),
    "big-endian": lambda a: a.astype(">f8"),
    "dense": torch.tensor,
    "coo": lambda a: torch.tensor(a).to_sparse(),
    "hybrid": lambda a: torch.tensor(a).to_sparse(1),
    "csr": lambda a: torch.tensor(a).to_sparse_csr(),
    "scipy": sparse.csr_matrix,
    "networkx": lambda a: nx.from_numpy_array(a.T, create_using=nx.DiGraph),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_matrix_without_its_diagonal(source, device):
    net = tk.Network(SOURCES[source](A + np.eye(7))).to(device)
    assert net.adjacency.is_sparse and net.adjacency.is_coalesced() and net.directed
    close(net.adjacency, A, 0)
    close(net.degree, A.sum(1))


def test_an_edge_from_u_to_v_fills_a_v_u():
    graph = tk.Network(nx.DiGraph([("u", "v")]))
    assert graph.labels == ["u", "v"]
    close(graph.adjacency, [[0, 0], [1, 0]])
    close(tk.Network.from_edge_index([[0], [1]], n_nodes=3).degree, [0, 1, 0])


def test_repeats_collapse_without_weights_and_add_with_them():
    edges = [[0, 0, 1], [1, 1, 1]]
    close(tk.Network.from_edge_index(edges).degree, [0, 1])
    close(tk.Network.from_edge_index(edges, [2, 3, 9]).degree, [0, 5])


def test_a_batch_holds_members_with_different_edge_counts(device):
    members = np.stack([random_matrix(6, p, seed=1) for p in (0.3, 0.9, 0.5)])
    for net in (tk.Network(members), tk.Network.stack([tk.Network(a) for a in members])):
        net = net.to(device)
        close(net.adjacency, members)
        close(net[-2].adjacency, members[1])
        close(net[1:].adjacency, members[1:])
        assert net.n_edges == [np.count_nonzero(a) // 2 for a in members] and not net.directed


def test_a_network_shares_no_memory_with_its_caller():
    a = torch.tensor(A).to_sparse()
    net = tk.Network(a)
    a.values().zero_()
    net.adjacency.values().zero_()
    close(net.adjacency, A)


def test_a_used_network_can_be_copied_and_pickled():
    net = tk.Network(A, labels="abcdefg")
    tk.leading_eigenpair(net)
    for twin in (copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        close(twin.adjacency, A)
        assert twin.labels == list("abcdefg")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tk.Network(np.ones((2, 3))), "square"),
        (lambda: tk.Network([[0, np.nan], [1, 0]]), "finite"),
        (lambda: tk.Network([[0, 1j], [1, 0]]), "real"),
        (lambda: tk.Network(np.eye(3)), "no edges"),
        (lambda: tk.Network(np.stack([A, 0 * A])), "realization 1 has no edges"),
        (lambda: tk.Network("edges.txt"), "array of numbers"),
        (lambda: tk.Network(A, labels="ab"), "all 7 nodes"),
        (lambda: tk.Network.from_edge_index([[0, 1, 2]]), r"\(2, E\)"),
        (lambda: tk.Network.from_edge_index([[0], [5]], n_nodes=3), "0…2"),
        (lambda: tk.Network.from_edge_index([[0], [1]], [1, 2]), "weight must have shape"),
        (lambda: tk.Network.from_edge_index([[0], [10**13]]), "GB of memory"),
        (lambda: tk.Network.stack([tk.Network(A), tk.generators.complete(3)]), "number of nodes"),
        (lambda: tk.Network(A).to("cuda:99"), "not available"),
        (lambda: tk.Network(A).to("mps"), "float64"),
        (lambda: tk.Network(A)[0], "single network"),
        (lambda: tk.leading_eigenpair(A), "must be a Network"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


OPERATORS = {
    "batch": lambda: tk.Network(np.stack([A, A.T * 2])),
    "complete": lambda: tk.generators.complete(140),
    "ring": lambda: tk.generators.ring(141, lambda x: 1 / x),
}


@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("columns", [1, 3, 40, 150])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_the_operator_and_its_gradient_match_a_dense_product(kind, columns, dtype, device):
    net = OPERATORS[kind]().to(device)
    a = torch.tensor(dense(net), device=device).reshape(-1, net.n_nodes, net.n_nodes).to(dtype)
    x = torch.randn(*a.shape[:2], columns, dtype=dtype, generator=torch.Generator().manual_seed(0))
    x, tolerance = x.to(device).requires_grad_(), 1e-3 if dtype == torch.float32 else 1e-11
    products = matrix_of(net) @ x, a @ x
    close(*products, tolerance)
    close(*(torch.autograd.grad(y, x, x.detach())[0] for y in products), tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_routes_for_very_large_networks_match_a_dense_product(
    dtype, directed, weighted, monkeypatch
):
    for module in (host_products, matrices):
        monkeypatch.setattr(module, "UNCACHED_NODES", 0)
    monkeypatch.setattr(host_products, "_ROWS_AT_A_TIME", 7)
    a = np.stack([random_matrix(20, 0.2, seed=seed, directed=directed) for seed in (0, 1)])
    a = (a if weighted else a != 0) * (1 - np.eye(20))
    matrix, generator = matrix_of(tk.Network(a)), torch.Generator().manual_seed(0)
    x = torch.randn(2, 20, 3, dtype=dtype, generator=generator)
    assert host_products.waits_on_memory(20, x)
    assert np.abs((matrix @ x).numpy() - a @ x.numpy()).max() < 20 * torch.finfo(dtype).eps
    close(matrix.transposed_product(x.real), a.transpose(0, 2, 1) @ x.real.numpy(), 1e-5)
    close(matrix.row_sums()[..., 0], a.sum(2), 1e-12)
    close(matrix.column_sums()[..., 0], a.sum(1), 1e-12)


@pytest.mark.parametrize("columns", [1, 3, 11])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_kernels_products_for_solvers_match_a_dense_product(columns, weighted):
    a = np.stack([random_matrix(530, 0.02, seed=seed, directed=True) for seed in (0, 1)])
    a = (a if weighted else a != 0) * (1 - np.eye(530))
    plain, generator = matrix_of(tk.Network(a)), torch.Generator().manual_seed(0)
    matrix = for_iterations(plain)
    x = torch.randn(2, 530, columns, dtype=torch.complex128, generator=generator)
    assert matrix is not plain and np.abs((matrix @ x).numpy() - a @ x.numpy()).max() < 1e-12
    close(matrix.transposed_product(x.real), a.transpose(0, 2, 1) @ x.real.numpy(), 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [20, 200])  # in SciPy, and in the kernel
def test_the_products_without_mkl_match_a_dense_one(n, dtype, monkeypatch):
    monkeypatch.setattr(host_products, "HAS_MKL", False)
    monkeypatch.setattr(host_products, "_SHARED_WORK", 10**5)
    a = np.stack([random_matrix(n, 0.15, seed=seed, directed=True) for seed in (0, 1)])
    matrix, within = matrix_of(tk.Network(a)), 100 * torch.finfo(dtype).eps
    for columns in (2, 37):
        x = torch.randn(2, n, columns, dtype=dtype)
        close(matrix @ x, a @ x.numpy(), within)
        close(matrix.transposed_product(x), a.transpose(0, 2, 1) @ x.numpy(), within)
    assert any(key[0] == ("SciPy's form" if n == 20 else "kernel products") for key in matrix.cache)
