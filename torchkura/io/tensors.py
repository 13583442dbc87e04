"""Files of `torch.save`. They are loaded with `weights_only`, so no code in them is run."""

import io
import pickle
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchkura.io.archive import check_unpacked_size
from torchkura.io.arrays import read_arrays
from torchkura.io.listing import Listings
from torchkura.io.source import Source
from torchkura.io.variables import Variable

_DEEPEST = 4  # levels of dictionaries and lists


def read_pt(source: Source) -> Listings:
    """Read an `edge_index` or a matrix, alone or in a dictionary."""
    if source.data.startswith(b"PK"):
        check_unpacked_size(source)
    with source.parsing("PyTorch"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="torch")  # of the pickle's protocol, and the like
        try:
            saved = torch.load(io.BytesIO(source.data), map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise source.error(
                "it holds Python objects besides tensors, such as PyTorch Geometric's Data, and "
                "loading those could run code; if you trust it, load it yourself and save "
                "{'edge_index': data.edge_index, 'num_nodes': data.num_nodes} with torch.save"
            ) from None
    if isinstance(saved, Tensor):
        is_edge_index = saved.ndim == 2 and saved.shape[0] == 2 != saved.shape[1]
        saved = {"edge_index" if is_edge_index else "tensor": saved}
    with source.parsing("PyTorch"):
        return read_arrays(source, _variables(source, saved, "", _DEEPEST), "a PyTorch file")


def _variables(source: Source, item: Any, name: str, depth: int) -> dict[str, Variable]:
    """Name the tensors and the whole numbers by their keys, joined with points."""
    if isinstance(item, Tensor):
        return {name: Variable(tuple(item.shape), partial(_as_array, source, item))}
    if isinstance(item, int):
        return {name: Variable((), partial(np.asarray, item))}
    if not depth or not isinstance(item, dict | list | tuple):
        return {}
    found: dict[str, Variable] = {}
    for key, member in item.items() if isinstance(item, dict) else enumerate(item):
        found |= _variables(source, member, f"{name}.{key}" if name else str(key), depth - 1)
    return found


def _as_array(source: Source, tensor: Tensor) -> Any:
    tensor = tensor.detach()
    if tensor.layout == torch.strided or tensor.ndim != 2:
        source.check_size(0, tensor.numel())
        tensor = tensor.to_dense()
        return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).numpy()
    source.check_size(max(tensor.shape))
    if tensor.layout == torch.sparse_csr:  # SciPy checks the indices, which torch would trust
        parts = tensor.values(), tensor.col_indices(), tensor.crow_indices()
        return sparse.csr_array(tuple(part.numpy() for part in parts), tensor.shape)
    if tensor.layout != torch.sparse_coo:
        raise source.error(f"a {tensor.layout} tensor is not read; save its to_sparse_coo()")
    return sparse.coo_array((tensor._values().numpy(), tensor._indices().numpy()), tensor.shape)
