"""A Matérn kernel for GPyTorch with several tasks, each of its own smoothness and range."""

import numbers
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from torch_besselk import matern_matrix

from .._arguments import as_count, is_flag
from .._device import like, widen
from .._engine.covariances.cross_terms import overlaps, pair_means, task_pairs
from .._engine.covariances.task_groups import TaskGroups, split_tasks
from .large_orders import watched_order
from .order import KernelWithOrder

# A correlation matrix in float32 is symmetric with a unit diagonal to within this.
_ROUNDING = 1e-6


class MultivariateMaternKernel(KernelWithOrder):
    """A Matérn kernel for several correlated outputs, each with its own smoothness and range.

    It replaces GPyTorch's ``MultitaskKernel(MaternKernel(), num_tasks)``, which it equals when the
    tasks are alike. The covariance is that of Kleiber and Nychka (2012), and is positive definite
    for any parameters. The attributes below can be assigned; their shapes follow ``batch_shape``.

    :param num_tasks: The number of outputs, T.
    :param task_feature: The column of x that holds each point's task, so that tasks may have
        different sites. It is counted after ``active_dims``; keep it out of any scaling of the
        inputs. With None, every point has all tasks, in the order of ``MultitaskKernel``, and
        :class:`VecchiaLikelihood` cannot be used.
    :param variance_prior: A prior on ``variance``.
    :param variance_constraint: The range of ``variance``, by default ``Positive()``.
    :param correlation_prior: A prior on ``correlation``, such as ``LKJPrior``.
    :param kernel_args: Arguments of :class:`LearnableMaternKernel`. ``nu`` may have a value for
        each task, and ``ard_num_dims`` does not count the column of tasks.
    :ivar nu: Each task's smoothness, (T,).
    :ivar variance: Each task's variance, (T,).
    :ivar lengthscale: Each task's lengthscales, (T, 1) or (T, ard_num_dims).
    :ivar correlation: The tasks' correlation matrix, (T, T). It takes no constraint.
    """

    raw_lengthscale: Tensor

    def __init__(
        self,
        num_tasks: int,
        task_feature: int | None = None,
        *,
        variance_prior: Prior | None = None,
        variance_constraint: Interval | None = None,
        correlation_prior: Prior | None = None,
        **kernel_args: Any,
    ) -> None:
        count = as_count(num_tasks, "num_tasks")
        if is_flag(task_feature) or not isinstance(task_feature, numbers.Integral | None):
            raise ValueError(f"task_feature is {task_feature!r}. Pass a column's number, or None.")
        self._task_shape = (count,)
        super().__init__(**kernel_args)
        self.num_tasks, self.task_feature = count, task_feature
        if task_feature is not None:  # GPyTorch would compare it with all the columns
            self.ard_num_dims = None
        lengths = self.raw_lengthscale.detach().repeat_interleave(count, dim=-2)
        self.raw_lengthscale = torch.nn.Parameter(lengths)
        for name, size in [("raw_variance", count), ("raw_correlation", count * (count - 1) // 2)]:
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(*self.batch_shape, size)))
        self.register_constraint("raw_variance", variance_constraint or Positive())
        if variance_prior is not None:
            getter, setter = self._variance_param, self._variance_closure
            self.register_prior("variance_prior", variance_prior, getter, setter)
        if correlation_prior is not None:
            getter, setter = self._correlation_param, self._correlation_closure
            self.register_prior("correlation_prior", correlation_prior, getter, setter)

    @property
    def is_stationary(self) -> bool:
        return False

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.num_tasks if self.task_feature is None else 1

    @property
    def variance(self) -> Tensor:
        return self.raw_variance_constraint.transform(self.raw_variance)

    @variance.setter
    def variance(self, value: Any) -> None:
        raw = self.raw_variance_constraint.inverse_transform(_like(value, self.raw_variance))
        if not raw.isfinite().all():
            raise RuntimeError(
                f"variance = {value} is out of bounds of its current constraints. Pass values "
                f"inside {self.raw_variance_constraint}."
            )
        self.initialize(raw_variance=raw)

    @property
    def correlation(self) -> Tensor:
        # R = L L^T, where L is raw_correlation below a unit diagonal, with rows scaled to length 1.
        raw, count = self.raw_correlation, self.num_tasks
        parts = raw.split(list(range(count)), -1)
        rows = [torch.nn.functional.pad(row, (0, count - k)) for k, row in enumerate(parts)]
        root = torch.stack(rows, dim=-2) + torch.eye(count, dtype=raw.dtype, device=raw.device)
        root = root * root.square().sum(-1, keepdim=True).rsqrt()
        # Autocast would round a matrix product, and a correlation near 1 would become 1.
        return (root.unsqueeze(-2) * root.unsqueeze(-3)).sum(-1)

    @correlation.setter
    def correlation(self, value: Any) -> None:
        matrix, count = widen(_like(value, self.raw_correlation)), self.num_tasks
        if is_valid := matrix.shape[-2:] == (count, count):
            root, singular = torch.linalg.cholesky_ex(matrix)
            errors = (matrix - matrix.mT).abs().max(), (matrix.diagonal(0, -2, -1) - 1).abs().max()
            is_valid = not singular.any() and all(error < _ROUNDING for error in errors)
        if not is_valid:
            raise ValueError(
                f"correlation is {matrix.tolist()}. Pass a symmetric, positive definite {count} x "
                f"{count} matrix with ones on its diagonal."
            )
        rows, columns = torch.tril_indices(count, count, -1, device=root.device)
        raw = root[..., rows, columns] / root[..., rows, rows]
        self.initialize(raw_correlation=like(raw, self.raw_correlation))

    # Bound methods, unlike lambdas, can be pickled.
    def _variance_param(self, module: Any) -> Tensor:
        return module.variance

    def _variance_closure(self, module: Any, value: Tensor) -> None:
        module.variance = value

    def _correlation_param(self, module: Any) -> Tensor:
        return module.correlation

    def _correlation_closure(self, module: Any, value: Tensor) -> None:
        module.correlation = value

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError("MultivariateMaternKernel takes no last_dim_is_batch.")
        return self._covariance(x1, x2, diag)

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        count = self.num_tasks
        pair_of = torch.tensor(task_pairs(count)[2], device=x1.device)
        if self.task_feature is None:
            if diag:
                return self._diagonals(x1, x2).index_select(-1, pair_of.diagonal()).flatten(-2)
            return self._all_tasks(x1, x2, pair_of)
        left = split_tasks(x1, self.task_feature, count)
        right = left if x2 is x1 else split_tasks(x2, self.task_feature, count)
        if diag:
            values, chosen = self._diagonals(left[0], right[0]), pair_of[left[1], right[1]]
            return values.gather(-1, chosen.expand(values.shape[:-1]).unsqueeze(-1)).squeeze(-1)
        rows = TaskGroups(*left, count)
        return self._by_task(rows, rows if x2 is x1 else TaskGroups(*right, count))

    def _pairs(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The variance and order (..., pairs), and lengthscales (..., pairs, d), of task pairs."""
        lengths, d = self.lengthscale, x.shape[-1]
        if lengths.shape[-1] not in (1, d):
            raise ValueError(
                f"The kernel has {lengths.shape[-1]} lengthscales for each task, but x has {d} "
                "columns beside any of tasks. Pass that number as ard_num_dims."
            )
        nu = widen(watched_order(self))
        first, second, _ = task_pairs(self.num_tasks)
        spreads = widen(lengths).square() / (2 * nu.unsqueeze(-1))
        means, orders = pair_means(spreads, -2), pair_means(nu)
        shares = overlaps(nu, d * spreads.log().mean(-1), d * means.log().mean(-1))
        scales = pair_means(widen(self.variance).log()).exp()
        variance = shares * scales * widen(self.correlation)[..., first, second]
        ranges = (2 * orders.unsqueeze(-1) * means).sqrt()
        return like(variance, lengths), like(orders, lengths), like(ranges, lengths)

    def _diagonals(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The covariance of x1[i] and x2[i] for each pair of tasks, (..., n, pairs)."""
        variance, nu, lengths = self._pairs(x1)
        first, second = (x.unsqueeze(-2).unsqueeze(-2) for x in (x1, x2))
        lengths = lengths.unsqueeze(-2).unsqueeze(-4)
        correlations = matern_matrix(nu.unsqueeze(-2), first, second, lengthscale=lengths)
        return variance.unsqueeze(-2) * correlations.squeeze(-1).squeeze(-1)

    def _all_tasks(self, x1: Tensor, x2: Tensor, pair_of: Tensor) -> Tensor:
        variance, nu, lengths = self._pairs(x1)
        first = x1.unsqueeze(-3)
        second = first if x2 is x1 else x2.unsqueeze(-3)
        lengths = lengths.unsqueeze(-2)
        blocks = matern_matrix(nu, first, second, lengthscale=lengths, fused=self._fused)
        blocks = (blocks * variance.unsqueeze(-1).unsqueeze(-1)).index_select(-3, pair_of.flatten())
        # From (task, task, point, point) to (point, task, point, task).
        blocks = blocks.unflatten(-3, pair_of.shape).movedim((-4, -3), (-3, -1))
        return blocks.flatten(-4, -3).flatten(-2)

    def _by_task(self, left: TaskGroups, right: TaskGroups) -> Tensor:
        variance, nu, lengths = self._pairs(left.points[0])
        pair_of = task_pairs(self.num_tasks)[2]
        blocks: dict[tuple[int, int], Tensor] = {}
        for i, first in enumerate(left.points):
            for j, second in enumerate(right.points):
                if right is left and j < i:
                    blocks[i, j] = blocks[j, i].mT
                    continue
                p = pair_of[i][j]
                order, scale = nu.select(-1, p), lengths.narrow(-2, p, 1)
                block = matern_matrix(order, first, second, lengthscale=scale, fused=self._fused)
                blocks[i, j] = variance.narrow(-1, p, 1).unsqueeze(-1) * block
        tasks = range(self.num_tasks)
        grouped = torch.cat([torch.cat([blocks[i, j] for j in tasks], -1) for i in tasks], -2)
        return right.restored(left.restored(grouped, -2), -1)


def _like(value: Any, parameter: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=parameter.dtype, device=parameter.device)
