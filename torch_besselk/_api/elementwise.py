"""The elementwise functions.

All of them broadcast, take tensors or numbers, compute in float64 and have exact derivatives of
any order in both arguments.
"""

from torch import Tensor

from .._autograd.partials import differentiable
from .._methods.paper_partition import PaperPartition
from .._shapes import broadcast_shape
from .._tables.choice import FUSED
from .arguments import Argument, as_float64, check_real, result_type


def besselk(
    nu: Argument, x: Argument, *, partition: PaperPartition | None = None, fused: bool = False
) -> Tensor:
    """Compute the modified Bessel function of the second kind, differentiable in its order too.

    It behaves like a function of ``torch.special``, as do the other elementwise functions here:

    - Arguments broadcast, and their types are promoted as in torch. Two Python numbers give
      float64, and complex input is a ``TypeError``.
    - Every type is computed in float64, on the CPU if the device has none.
    - Derivatives of any order are exact. They work in reverse and forward mode, and under
      ``torch.func`` and ``torch.compile``.
    - An element that you mask out adds nothing to any gradient, even if it is inf or NaN.

    :param nu: The order, a tensor or a number. K is even in it, so it may be negative.
    :param x: The argument, a tensor or a number.
    :param partition: None for the default methods, which have full precision. ``PAPER_PARTITION``,
        or a result of its ``replace``, selects those of Geoga et al. (2022).
    :param fused: Whether to compute the value and its first two derivatives by compiled kernels.
        They pay where many elements each have an order of their own. The first call compiles,
        which takes seconds.
    :returns: K_nu(x), in the broadcast shape. It is inf at x = 0, 0 at x = inf and NaN for x < 0.

    For example, the second derivative in the order is::

        nu = torch.tensor(2.0, dtype=torch.float64)
        torch.func.hessian(besselk)(nu, 1.5)
    """
    if partition is None:
        return _call("besselk", nu, x, FUSED if fused else ())
    if not isinstance(partition, PaperPartition):
        raise TypeError(
            f"partition cannot be a {type(partition).__name__}. "
            "Pass None, PAPER_PARTITION or PAPER_PARTITION.replace(...)."
        )
    if fused:
        raise ValueError("The paper's partition has no compiled kernel. Drop fused or partition.")
    return _call("paper", nu, x, partition._settings())


def scaled_besselk(nu: Argument, x: Argument, *, fused: bool = False) -> Tensor:
    """Compute e^x K_nu(x), which does not underflow for large x.

    Types and derivatives are as for :func:`besselk`.

    :param nu: The order, a tensor or a number.
    :param x: The argument, a tensor or a number that broadcasts against ``nu``.
    :param fused: Whether to use compiled kernels, as for :func:`besselk`.
    :returns: e^x K_nu(x), in the broadcast shape. It is NaN for x < 0.
    """
    return _call("scaled", nu, x, FUSED if fused else ())


def log_besselk(nu: Argument, x: Argument, *, fused: bool = False) -> Tensor:
    """Compute log K_nu(x), which is finite where K_nu(x) overflows or underflows.

    Types and derivatives are as for :func:`besselk`.

    :param nu: The order, a tensor or a number.
    :param x: The argument, a tensor or a number that broadcasts against ``nu``.
    :param fused: Whether to use compiled kernels, as for :func:`besselk`.
    :returns: log K_nu(x), in the broadcast shape. It is NaN for x < 0.
    """
    return _call("log", nu, x, FUSED if fused else ())


def besselk_xv(nu: Argument, x: Argument) -> Tensor:
    """Compute x^nu K_nu(x), the product in a Matérn covariance, which is finite at 0 for nu > 0.

    Types and derivatives are as for :func:`besselk`. At x = 0 and nu > 0, a derivative in x that
    does not exist is given as 0, as for ``torch.abs``.

    :param nu: The order, a tensor or a number.
    :param x: The argument, a tensor or a number that broadcasts against ``nu``.
    :returns: x^nu K_nu(x), in the broadcast shape. For nu > 0 it is 2^(nu - 1) Gamma(nu) at x = 0.
    """
    return _call("xv", nu, x)


def matern_correlation(nu: Argument, r: Argument, *, fused: bool = False) -> Tensor:
    """Compute the Matérn correlation at scaled distances, with relative accuracy in the far tail.

    With ``z = sqrt(2 nu) r``, the correlation is ``M_nu(r) = 2^(1 - nu) / Gamma(nu) z^nu K_nu(z)``.
    Types and derivatives are as for :func:`besselk`. At r = 0, a derivative in r that does not
    exist is given as 0, as for ``torch.abs``, so that zero distances leave gradients finite.

    :param nu: The smoothness, a tensor or a number.
    :param r: The distance divided by the range, a tensor or a number.
    :param fused: Whether to use compiled kernels, as for :func:`besselk`.
    :returns: M_nu(r), in the broadcast shape. It is exactly 1 at r = 0, and NaN for nu <= 0 or r <
        0.
    """
    check_real(r=r)
    return _call("matern", nu, r, FUSED if fused else ())


def _call(name: str, nu: Argument, x: Argument, settings: tuple[float, ...] = ()) -> Tensor:
    check_real(nu=nu, x=x)
    dtype, device = result_type(nu, x)
    nu, x = as_float64(nu, device), as_float64(x, device)
    broadcast_shape(nu.shape, x.shape)
    return differentiable(nu, x, name, settings).to(dtype).to(device)
