"""How a matrix's rows are shared among the programs of a launch.

A program has `rows` slots, and sums each with `lanes` threads for each of `width` runs. Rows come
by falling length, so a program's slots finish together and long programs start first. A hub gets a
whole program, with a piece of its row in each slot.
"""

from typing import NamedTuple

import torch
from torch import Tensor

HUB_ROUNDS = 32
"""A row that would take a slot more rounds than this is a hub."""


class TileShape(NamedTuple):
    """The tile of one program, and the warps that work on it."""

    rows: int
    lanes: int
    width: int
    warps: int

    @property
    def options(self) -> dict[str, int]:
        """For Triton's compiler."""
        return {"num_warps": self.warps, "enable_fp_fusion": True}


SHAPES = (TileShape(32, 16, 1, 4), TileShape(16, 4, 8, 4), TileShape(4, 4, 32, 4))


def shape_for(columns: int) -> TileShape:
    """Give the widest shape that the runs fill to a half or so."""
    return [shape for shape in SHAPES if 3 * columns >= shape.width][-1]


class Pieces(NamedTuple):
    """In 64-bit integers."""

    slots: Tensor
    """`(programs, 3, rows)`: each slot's node, or −1, and its first entry and its end."""
    programs: Tensor
    """`(programs, 2)`: the length of each one's longest piece, and whether it has a hub."""


def cut(pointers: Tensor, shape: TileShape, hub_rounds: int) -> Pieces:
    """Share out the rows of a CSR matrix."""
    pointers = pointers.long()
    lengths, order = pointers.diff().sort(descending=True, stable=True)
    hubs = int((lengths > hub_rounds * shape.lanes).sum())

    slot = torch.arange(shape.rows + 1, device=pointers.device)
    cuts = pointers[order[:hubs], None] + lengths[:hubs, None] * slot // shape.rows
    owners = order[:hubs, None].where(slot[:-1] == 0, -1)
    of_hubs = torch.stack([owners, cuts[:, :-1], cuts[:, 1:]], 1)

    rest = order[hubs:]
    whole = torch.stack([rest, pointers[rest], pointers[rest + 1]])
    whole = torch.nn.functional.pad(whole, (0, -len(rest) % shape.rows), value=-1)
    slots = torch.cat([of_hubs, whole.unflatten(1, (-1, shape.rows)).transpose(0, 1)])
    longest = (slots[:, 2] - slots[:, 1]).amax(1)
    is_hub = torch.arange(len(slots), device=slots.device) < hubs
    return Pieces(slots.contiguous(), torch.stack([longest, is_hub.long()], 1))
