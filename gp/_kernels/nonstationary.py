"""A Matérn kernel for GPyTorch whose variance, range and smoothness change with place."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._device import at_least_float32, float64_device, widen, without_autocast
from .._engine.covariances.local_matern import Local, covariance, local_terms
from .._engine.covariances.pairs import pairs_of
from .large_orders import watched_order
from .order import KernelWithOrder

LogFactor = Callable[[Tensor], Tensor]


class NonstationaryMaternKernel(KernelWithOrder):
    """A Matérn kernel whose standard deviation, range and smoothness change with place.

    The covariance is that of Paciorek and Schervish (2006), with the varying order of Stein (2005).
    It is positive definite for any modules, equals the stationary one when they are constant, and
    has exact second derivatives. It works in float64, on the CPU if its device has no such type,
    and refuses ``jit.trace`` and ``last_dim_is_batch``.

    ``sigma``, ``rho`` and ``nu`` are modules from points (..., n, d) to log-factors (..., n) or
    (..., n, 1), kept as ``sigma_module``, ``rho_module`` and ``nu_module``. None is the factor 1.
    They run with autocast off.

    :param sigma: The standard deviation at x is ``exp(sigma(x))``.
    :param rho: The range at x is ``lengthscale * exp(rho(x))``.
    :param nu: The smoothness at x is ``kernel.nu * exp(nu(x))``, held within [1e-6, 1000].
    :param kernel_args: Arguments of :class:`LearnableMaternKernel`, except its starting order. That
        is 1.5, and can be assigned: ``kernel.nu = 0.8``.
    """

    def __init__(
        self,
        sigma: LogFactor | None = None,
        rho: LogFactor | None = None,
        nu: LogFactor | None = None,
        **kernel_args: Any,
    ) -> None:
        for name, module in {"sigma": sigma, "rho": rho, "nu": nu}.items():
            if module is not None and not callable(module):
                raise TypeError(
                    f"{name} is a {type(module).__name__}. Pass a module from x to a log-factor, "
                    "or None. For a constant, assign kernel.nu or kernel.lengthscale."
                )
        super().__init__(**kernel_args)
        self.sigma_module, self.rho_module, self.nu_module = sigma, rho, nu

    @property
    def is_stationary(self) -> bool:
        return False

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError(
                "The modules take whole points, so last_dim_is_batch has no meaning. Add one "
                "kernel for each dimension, with active_dims."
            )
        if torch.jit.is_tracing():
            raise NotImplementedError("A trace would fix this kernel's shapes. Use torch.compile.")
        left = self._local(x1)
        right = left if x2 is x1 else self._local(x2)
        device = float64_device(x1.device)
        pairs = pairs_of(x1.shape[-2], device, True) if x2 is x1 and not diag else None

        def ends(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
            if pairs is not None:
                return pairs.ends(first)
            return (first, second) if diag else (first.unsqueeze(-1), second.unsqueeze(-2))

        # The batch's own axes come before those of the pairs.
        pair_axes = (1,) if diag or pairs is not None else (1, 1)
        scales = widen(self.lengthscale).expand(*self.lengthscale.shape[:-1], x1.shape[-1])
        axes = zip(widen(x1).unbind(-1), widen(x2).unbind(-1), scales.unbind(-1), strict=True)
        steps = (torch.sub(*ends(a, b)) / s.view(*s.shape[:-1], *pair_axes) for a, b, s in axes)
        squares = functools.reduce(torch.add, (step * step for step in steps))
        amplitude = torch.add(*ends(left.amplitude, right.amplitude)) / 2
        spread = torch.add(*ends(left.spread, right.spread)) / 2
        if self.nu_module is None:  # one table then serves all pairs
            nu = left.nu[..., 0].view(*left.nu.shape[:-1], *pair_axes)
        else:
            nu = torch.add(*ends(left.nu, right.nu)) / 2
        needs_gradient = torch.is_grad_enabled() and (spread.requires_grad or squares.requires_grad)
        means = Local(amplitude, spread, nu)
        entries = covariance(means, squares, x1.shape[-1], int(needs_gradient), self._fused)
        entries = entries.to(torch.promote_types(x1.dtype, self.raw_nu.dtype))
        matrix = entries if pairs is None else pairs.spread(entries)
        return matrix.to(x1.device)

    def _local(self, x: Tensor) -> Local:
        """The terms at each point, along the last axis. There a constant ``nu`` has length 1."""
        if self.raw_nu.dtype == torch.float32:  # a network under autocast may have made x
            x = at_least_float32(x)
        log_sigma, log_rho = (_log_factor(m, x) for m in (self.sigma_module, self.rho_module))
        log_nu = widen(watched_order(self)).log().unsqueeze(-1)
        if self.nu_module is not None:
            log_nu = log_nu + _log_factor(self.nu_module, x)
        return local_terms([log_sigma, log_rho, log_nu], x.shape[-1])


def _log_factor(module: LogFactor | None, x: Tensor) -> Tensor:
    if module is None:
        return torch.zeros(x.shape[:-1], dtype=torch.float64, device=float64_device(x.device))
    with without_autocast(x.device):
        given, n = module(x), x.shape[-2]
    is_column = given.dim() >= x.dim() and given.shape[-2:] == (n, 1)
    values = given.squeeze(-1) if is_column else given
    is_square = not is_column and given.shape == (*x.shape[:-1], n)
    if values.shape[-1:] != (n,) or is_square:
        raise ValueError(
            f"A {type(module).__name__} gave shape {tuple(given.shape)} for points of shape "
            f"{tuple(x.shape)}. It must give one log-factor a point: (..., n) or (..., n, 1)."
        )
    return widen(values)
