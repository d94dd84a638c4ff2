"""The look-up of several derivatives in one order's table, as a compiled kernel."""

import torch
from torch import Tensor

from .compiler import Kernel
from .mixture import MixtureTable
from .pieces import locate, look_up

# An octave has 2^BITS pieces. The number is fixed, so that one kernel serves every size of work.
BITS = {torch.float64: 7, torch.float32: 6}


def laid_out(table: MixtureTable, which: slice = slice(None)) -> tuple[Tensor, Tensor]:
    """One order's coefficients as (pieces, derivatives, powers), so that a piece's lie side by
    side; and the limits of their grid."""
    coefficients = table.coefficients[:, which].flatten(2).permute(2, 1, 0).contiguous()
    limits = table.grid.limits(coefficients.dtype)
    return coefficients, torch.tensor(limits, device=coefficients.device)


def looked_up(table: Tensor, limits: Tensor, q: Tensor) -> list[Tensor]:
    """Each derivative at ``q``, from a table that is ``laid_out``."""
    piece, place = locate(q, limits[0], limits[1], BITS[q.dtype])
    by_derivative = table.permute(1, 2, 0)[:, :, *[None] * (q.dim() - 1)]
    return [look_up(powers, piece, place) for powers in by_derivative]


def _stack(table: Tensor, limits: Tensor, q: Tensor) -> Tensor:
    return torch.stack(looked_up(table, limits, q))


# With several look-ups to an entry, gathering into vectors costs more than it saves.
_stack_kernel = Kernel(_stack, [{0: "pieces"}, {}, {0: "elements"}], **{"cpp.simdlen": 0})


def stack(table: MixtureTable, q: Tensor) -> Tensor | None:
    """All the table's derivatives for one order and 1-D ``q``; None if nothing can be compiled."""
    return _stack_kernel(*laid_out(table), q) if len(q) > 1 else None
