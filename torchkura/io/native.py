"""The library's own network file: an .npz archive that holds a network or a batch, whole."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torchkura.base.errors import Note
from torchkura.base.files import PathLike, atomic
from torchkura.io.source import Source
from torchkura.linalg.circulant import CirculantMatrix
from torchkura.linalg.entries import NO_LOOPS, list_entries
from torchkura.linalg.pattern import coo
from torchkura.network import Network, dropped_loops, matrix_of, wrap

FORMAT_KEY, FORMAT_VERSION = "torchkura_network", 1


def write_network(net: Network, path: PathLike) -> None:
    """Save a network or a batch, with its weights and labels, so that `read_network` opens it.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        path: The .npz file to write.

    Example:
        >>> import torchkura as tk
        >>> tk.write_network(tk.generators.complete(4), "net.npz")
        >>> tk.read_network("net.npz").n_edges
        6
    """
    matrix = matrix_of(net)
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"path must end in .npz, got {Path(path).name!r}")
    labels = None if net.labels == list(range(net.n_nodes)) else net.labels
    arrays: dict[str, Any] = {
        FORMAT_KEY: FORMAT_VERSION,
        "labels": np.frombuffer(json.dumps(labels, default=_plain_label).encode(), np.uint8),
        "values": matrix.values.detach().cpu().numpy(),
    }
    if not isinstance(matrix, CirculantMatrix):
        adjacency = net.adjacency.detach().cpu()
        arrays |= {"indices": adjacency.indices().numpy(), "shape": adjacency.shape}
    if len(dropped_loops(net)):
        arrays["loops"] = dropped_loops(net)
    with atomic(path, spare_name=True) as file:
        np.savez(file, **arrays)


def read_native(source: Source, archive: Any) -> Network:
    """Read what `write_network` saved."""
    with source.parsing("torchkura network"):
        if (version := int(archive[FORMAT_KEY])) > FORMAT_VERSION:
            raise source.error(f"it has format version {version}; upgrade torchkura to read it")
        if source.directed is not None or source.weighted is not None:
            raise source.error(
                "a saved network is read as it is; leave directed= and weighted= out"
            )
        labels = json.loads(archive["labels"].tobytes())
        labels = labels and [_tuples(label) for label in labels]
        values = torch.from_numpy(archive["values"])
        if "indices" in archive:
            shape, indices = tuple(archive["shape"].tolist()), archive["indices"]
            source.check_size(shape[-1])
            sparse.coo_array((archive["values"], tuple(indices)), shape)  # checks the indices
            entries = list_entries(coo(torch.from_numpy(indices), values, shape))
            net = wrap(entries.matrix(), len(shape) == 3, labels, archive.get("loops", NO_LOOPS))
        else:
            net = wrap(CirculantMatrix(values), labels=labels)
    net.notes = (Note.of("read_as", f"a saved torchkura network, format version {version}"),)
    return net


def _plain_label(label: object) -> object:
    if isinstance(label, np.generic):
        return label.item()
    raise TypeError(f"labels must be text, numbers or tuples of them to be saved, got {label!r}")


def _tuples(label: Any) -> Any:
    return tuple(map(_tuples, label)) if isinstance(label, list) else label
