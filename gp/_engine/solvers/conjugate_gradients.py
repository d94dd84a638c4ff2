"""Conjugate gradients for many right-hand sides, and Lanczos quadrature from its coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor


@dataclass(frozen=True)
class Run:
    """What conjugate gradients found for A x = b, for each column b."""

    solutions: Tensor  # (n, columns)
    steps: Tensor  # (iterations, columns): the step lengths a
    ratios: Tensor  # (iterations, columns): each squared residual over the one before, c
    residual: float  # the largest |b - A x| / |b|
    has_converged: bool

    def quadrature(self, columns: slice) -> tuple[Tensor, Tensor]:
        """For some columns b, the nodes and weights (columns, iterations) of a rule for
        b^T f(A) b / b^T b (Ubaru, Chen and Saad, 2017). They are on the CPU.

        They are the eigenvalues, and the squared first entries of the eigenvectors, of Lanczos's
        tridiagonal matrix:

            T_kk = 1 / a_k + c_(k-1) / a_(k-1),      T_(k+1)k = sqrt(c_k) / a_k.
        """
        steps, ratios = (each[:, columns].T.cpu().double() for each in (self.steps, self.ratios))
        diagonal = 1 / steps
        diagonal[:, 1:] += (ratios / steps)[:, :-1]
        below = (ratios.sqrt() / steps)[:, :-1]
        values, vectors = torch.linalg.eigh(diagonal.diag_embed() + below.diag_embed(-1))
        return values, vectors[:, 0].square()


def conjugate_gradients(
    times: Callable[[Tensor], Tensor], right_sides: Tensor, tolerance: float, most_iterations: int
) -> Run:
    """Solve A x = b, where ``times`` multiplies columns by a positive definite A (Hestenes and
    Stiefel, 1952). It stops when every residual is below ``tolerance`` times its b, or else after
    ``most_iterations``: the caller must check that the run ``has_converged``."""
    solutions = torch.zeros_like(right_sides)
    residuals, directions = right_sides.clone(), right_sides.clone()
    squares = residuals.square().sum(0)
    first_squares = squares.masked_fill(squares == 0, 1)
    steps, ratios = [], []
    for _ in range(most_iterations):
        products = times(directions)
        curvatures = (directions * products).sum(0)
        # A column that is solved to rounding is left as it is. Going on would end in 0 / 0.
        is_solved = squares <= torch.finfo(squares.dtype).eps ** 2 * first_squares
        if not (is_solved | (curvatures > 0)).all():
            raise NotPSDError("Conjugate gradients met a direction with no positive variance.")
        step = (squares / curvatures).masked_fill(is_solved, 0)
        solutions.addcmul_(directions, step)
        residuals.addcmul_(products, step, value=-1)
        squares, before = residuals.square().sum(0), squares
        ratio = (squares / before).masked_fill(is_solved, 0)
        directions = torch.addcmul(residuals, directions, ratio)
        steps.append(step.masked_fill(is_solved, 1))
        ratios.append(ratio)
        residual = float((squares / first_squares).max().sqrt())
        if residual <= tolerance:
            break
    return Run(solutions, torch.stack(steps), torch.stack(ratios), residual, residual <= tolerance)
