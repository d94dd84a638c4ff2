"""Which of a model's points can be averaged with no change to its likelihood, and whether its
covariance can be read a block at a time at all."""

import numpy as np
import torch
from torch import Tensor

from .._engine.sites.repeats import Repeats
from .entries import PROBE_POINTS, Entries, agree, plain_read

# Up to this size the whole matrix costs no more than a pass or two over the blocks.
_LARGEST_WHOLE = 1024
# Entries of one field at one place differ by no more than this share, which is rounding.
_ROUNDING = 1e-14


def repeats_in(entries: Entries) -> Repeats | None:
    """The rows with equal noise and features, if no parameter could ever tell them apart."""
    if not all(t.dim() == 2 and not t.requires_grad for t in entries.features):
        return None
    columns = [t.detach().cpu().double() for t in (entries.noise[:, None], *entries.features)]
    repeats = Repeats(torch.cat(columns, 1).numpy())
    return repeats if len(repeats.later) and are_alike(entries, repeats) else None


def are_alike(entries: Entries, repeats: Repeats) -> bool:
    first = _rows(entries, repeats.first[repeats.group])
    fixed = not any(table.requires_grad for table in entries.features)
    return fixed and all(torch.equal(table, table[first]) for table in entries.tables)


@torch.no_grad()
def share_their_field(prior: Entries, repeats: Repeats) -> bool:
    """Whether repeats have one value of the field. Under a white kernel, say, they do not."""
    pairs = _rows(prior, np.c_[repeats.first[repeats.group[repeats.later]], repeats.later])
    blocks = prior.between(plain_read, pairs, pairs)
    return not prior.noise.any() and torch.allclose(blocks, blocks[:, :1, :1], _ROUNDING, 0)


@torch.no_grad()
def is_read_in_parts(prior: Entries) -> bool:
    """Whether blocks agree with the whole matrix. They do not if a kernel knows the training set by
    its size. A large matrix is not formed, and is trusted."""
    if (n := len(prior.noise)) > _LARGEST_WHOLE:
        return True
    every = _rows(prior, np.arange(n))[None]
    few = every[:, :: n // PROBE_POINTS + 1]
    whole = prior.between(plain_read, every, every)[:, few[0]][..., few[0]]
    return agree(prior.between(plain_read, few, few), whole)


def _rows(entries: Entries, rows: np.ndarray) -> Tensor:
    return torch.as_tensor(rows, device=entries.noise.device)
