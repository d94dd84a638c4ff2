"""The gradient of a likelihood in its covariance matrix, in a form that takes no n x n memory."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class BlockRoots:
    """Some rows of a sparse matrix B. Those of one block have entries in the same columns."""

    sites: Tensor  # (blocks, width): the columns
    entries: Tensor  # (blocks, n_response, width)


@dataclass(frozen=True)
class Weights:
    """The symmetric matrix G = left right^T + share B^T B. For any parameter of a covariance K, the
    likelihood's derivative is <G, K_j>. Its type is that of ``share``, the widest."""

    left: Tensor  # (n, rank)
    right: Tensor  # (n, rank)
    share: Tensor
    roots: list[BlockRoots]

    def on_blocks(self, root: BlockRoots) -> Tensor:
        """What these rows of B add to G, among each block's sites."""
        entries = root.entries.to(self.share.dtype)
        return (self.share * entries.mT) @ entries

    def diagonal(self) -> Tensor:
        total = (self.left * self.right).sum(1).to(self.share.dtype)
        for root in self.roots:
            squares = self.share * root.entries.to(total.dtype).square().sum(1)
            total.index_add_(0, root.sites.flatten(), squares.flatten())
        return total

    def dense(self) -> Tensor:
        matrix, n = self.left @ self.right.T, len(self.left)
        for root in self.roots:
            places = torch.add(root.sites[:, None], root.sites[:, :, None], alpha=n)
            matrix.view(-1).index_add_(0, places.flatten(), self.on_blocks(root).flatten())
        return matrix
