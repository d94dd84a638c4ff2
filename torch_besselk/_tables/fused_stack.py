"""The look-up of several derivatives in one order's table, as a compiled kernel."""

import torch
from torch import Tensor

from .compiler import Kernel
from .mixture import MixtureTable
from .pieces import locate, look_up

# An octave has 2^BITS pieces. The number is fixed, so that one kernel serves every size of work.
BITS = {torch.float64: 7, torch.float32: 6}


def _stack(table: Tensor, limits: Tensor, q: Tensor) -> Tensor:
    piece, place = locate(q, limits[0], limits[1], BITS[q.dtype])
    return torch.stack([look_up(powers, piece, place) for powers in table.permute(1, 2, 0)])


# With several look-ups to an entry, gathering into vectors costs more than it saves.
_stack_kernel = Kernel(_stack, [{0: "pieces"}, {}, {0: "elements"}], **{"cpp.simdlen": 0})


def stack(table: MixtureTable, q: Tensor) -> Tensor | None:
    """All the table's derivatives for one order and 1-D ``q``; None if nothing can be compiled."""
    if len(q) < 2:
        return None
    # A piece's coefficients lie side by side: (pieces, derivatives, powers).
    coefficients = table.coefficients.flatten(2).permute(2, 1, 0).contiguous()
    limits = torch.tensor(table.grid.limits(q.dtype), device=q.device)
    return _stack_kernel(coefficients, limits, q)
