"""Points with a column of tasks, sorted so that each pair of tasks is one block of a matrix."""

import torch
from torch import Tensor


def split_tasks(x: Tensor, column: int, count: int) -> tuple[Tensor, Tensor]:
    """x without its column of tasks, and that column as integers."""
    if x.shape[-1] < 2 or not -x.shape[-1] <= column < x.shape[-1]:
        raise ValueError(
            f"task_feature is {column}, but x has {x.shape[-1]} columns. Pass the points with a "
            "further column for their tasks."
        )
    column %= x.shape[-1]
    before, labels, after = x.tensor_split([column, column + 1], dim=-1)
    tasks = labels.detach().squeeze(-1).long()
    if ((tasks != labels.squeeze(-1)) | (tasks < 0) | (tasks >= count)).any():
        raise ValueError(
            f"Column {column} of x must hold tasks, as whole numbers from 0 to {count - 1}. Check "
            "task_feature and active_dims, and keep that column out of any scaling of the inputs."
        )
    return torch.cat([before, after], dim=-1), tasks


class TaskGroups:
    """The points x, grouped by task in ``points``. In a batch, a member that has fewer points of a
    task than another is padded with its first point."""

    def __init__(self, x: Tensor, tasks: Tensor, count: int) -> None:
        running = (tasks.unsqueeze(-1) == torch.arange(count, device=x.device)).cumsum(-2)
        sizes = running.flatten(0, -2).amax(0) if tasks.numel() else tasks.new_zeros(count)
        ranks = running.gather(-1, tasks.unsqueeze(-1)).squeeze(-1) - 1
        self._positions, widths = (sizes.cumsum(0) - sizes)[tasks] + ranks, sizes.tolist()
        rows = torch.arange(tasks.shape[-1], device=x.device).expand_as(tasks)
        sources = tasks.new_zeros(*tasks.shape[:-1], sum(widths)).scatter(-1, self._positions, rows)
        grouped = x.gather(-2, sources.unsqueeze(-1).expand(*sources.shape, x.shape[-1]))
        self.points = grouped.split(widths, dim=-2)

    def restored(self, matrix: Tensor, dim: int) -> Tensor:
        """``matrix`` with its rows (-2) or its columns (-1) back in the order of x."""
        shape = list(matrix.shape)
        shape[dim] = self._positions.shape[-1]
        return matrix.gather(dim, self._positions.unsqueeze(-3 - dim).expand(shape))
