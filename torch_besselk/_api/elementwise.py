"""The elementwise functions.

All of them broadcast, take tensors or numbers, compute in float64 and have exact derivatives of
any order in both arguments.
"""

from torch import Tensor

from .._autograd.partials import differentiable
from .._methods.paper_partition import PaperPartition
from .._shapes import broadcast_shape
from .arguments import Argument, as_float64, check_real, result_type


def besselk(nu: Argument, x: Argument, *, partition: PaperPartition | None = None) -> Tensor:
    """K_nu(x), the modified Bessel function of the second kind.

    It is inf at x = 0, 0 at x = inf and NaN for x < 0. ``partition=PAPER_PARTITION`` selects the
    branches of Geoga et al. (2022) in place of the default ones, which have full precision.
    """
    if partition is None:
        return _call("besselk", nu, x)
    if not isinstance(partition, PaperPartition):
        raise TypeError(
            f"partition cannot be a {type(partition).__name__}. "
            "Pass None, PAPER_PARTITION or PAPER_PARTITION.replace(...)."
        )
    return _call("paper", nu, x, partition._settings())


def scaled_besselk(nu: Argument, x: Argument) -> Tensor:
    """e^x K_nu(x), which does not underflow for large x."""
    return _call("scaled", nu, x)


def log_besselk(nu: Argument, x: Argument) -> Tensor:
    """log K_nu(x), finite where K_nu(x) overflows or underflows."""
    return _call("log", nu, x)


def besselk_xv(nu: Argument, x: Argument) -> Tensor:
    """x^nu K_nu(x), which for nu > 0 is 2^(nu - 1) Gamma(nu) at x = 0."""
    return _call("xv", nu, x)


def matern_correlation(nu: Argument, r: Argument) -> Tensor:
    """2^(1 - nu) / Gamma(nu) z^nu K_nu(z) with z = sqrt(2 nu) r, where r is distance / range.

    It is exactly 1 at r = 0, and NaN for nu <= 0 or r < 0. At r = 0, an r-derivative that does
    not exist is given as 0, as ``torch.abs`` does, so that zero distances leave gradients finite.
    """
    return _call("matern", nu, r)


def _call(name: str, nu: Argument, x: Argument, settings: tuple[float, ...] = ()) -> Tensor:
    check_real(nu=nu, x=x)
    dtype, device = result_type(nu, x)
    nu, x = as_float64(nu, device), as_float64(x, device)
    broadcast_shape(nu.shape, x.shape)
    return differentiable(nu, x, name, settings).to(dtype).to(device)
