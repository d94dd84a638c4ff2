"""The partition of Geoga, Marin, Schanen and Stein (2022), differentiated as they do: by autograd
through each method."""

import dataclasses
import math
import operator
import pkgutil
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .asymptotic import improved_expansion, large_argument_expansion, uniform_expansion
from .default_partition import FORMS, bessel_partial, reflect
from .dispatch import dispatch
from .series import direct_series, even_temme_series, temme_series

# K overflows above this order for x < 15, so the series need no more steps than that.
_MAX_SERIES_ORDER = 300
# The paper's box starts at this order. Below it the two series have the same terms, whose
# derivatives cancel as nu goes to 0 unless they are grouped into even functions of nu.
_MIN_ORDER_AS_WRITTEN = 0.25
# The improved expansion is sharpest with about 2x terms, and x >= 8.5 where it is used.
_HALF_INTEGER_TERMS = 20
_REMAINDER_TERMS = 10
# Autograd keeps hundreds of temporaries an element; this holds them to tens of megabytes.
_AUTOGRAD_CHUNK = 2**13


@dataclasses.dataclass(frozen=True)
class PaperPartition:
    """The choice of methods for K_nu(x) in Geoga et al. (2022), for reproducing their results.

    Pass ``PAPER_PARTITION`` as the ``partition`` of ``besselk``. It holds the cut-offs and
    truncations of the paper's figure 2, under the paper's names. A truncation is the index of the
    last term. ``replace`` gives a copy with other values::

        besselk(nu, 1.5, partition=PAPER_PARTITION.replace(a1=6.0, t1=25))

    :ivar a1: The power series serve x below this, 8.5.
    :ivar a2: From ``a1`` to this x, 15, the uniform expansion is truncated at ``t2``.
    :ivar a3: From ``a2`` to this x, 30, the uniform expansion is truncated at ``t3``.
    :ivar nu1: Beyond ``a3``, the large-argument expansion serves orders up to this, 1.5, and the
        uniform expansion serves the rest.
    :ivar t1: The truncation of the power series, 20.
    :ivar t2: The truncation of the uniform expansion below ``a2``, 12.
    :ivar t3: The truncation of the uniform expansion from ``a2`` on, 8.
    :ivar t4: The truncation of the large-argument expansion, 5.
    :ivar near_integer: The distance from an integer order within which Temme's series replaces the
        direct one, 0.01. The paper leaves it open.
    """

    a1: float = 8.5
    a2: float = 15.0
    a3: float = 30.0
    nu1: float = 1.5
    t1: int = 20
    t2: int = 12
    t3: int = 8
    t4: int = 5
    near_integer: float = 0.01  # the paper's timings treat 3.001 as near, and 1.85 as not

    def __post_init__(self) -> None:
        if not 0 < self.a1 <= self.a2 <= self.a3:
            raise ValueError(
                f"The cut-offs are {self.a1}, {self.a2}, {self.a3}. Choose 0 < a1 <= a2 <= a3."
            )
        for name in ("t1", "t2", "t3", "t4"):
            terms = getattr(self, name)
            if not isinstance(terms, int) or terms < 0:
                raise ValueError(f"{name} is {terms!r}, but counts terms. Pass an integer >= 0.")
        if not (self.nu1 >= 0 and 0 <= self.near_integer <= 0.5):
            raise ValueError("Choose nu1 >= 0 and near_integer between 0 and 0.5.")

    def replace(self, **changes: float) -> "PaperPartition":
        """A partition with some values changed, as in ``replace(a1=6.0, t1=30)``."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as ``torch_besselk.PAPER_PARTITION.replace(...)``, since the class is private."""
        if self is PAPER_PARTITION:
            return pkgutil.resolve_name, ("torch_besselk:PAPER_PARTITION",)
        return operator.methodcaller("replace", **dataclasses.asdict(self)), (PAPER_PARTITION,)

    def _settings(self) -> tuple[float, ...]:
        cuts = self.a1, self.a2, self.a3, self.nu1, self.near_integer
        return tuple(float(value) for value in (*cuts, self.t1, self.t2, self.t3, self.t4))

    @classmethod
    def _from_settings(cls, settings: tuple[float, ...]) -> "PaperPartition":
        a1, a2, a3, nu1, near_integer = settings[:5]
        t1, t2, t3, t4 = map(int, settings[5:])
        return cls(a1, a2, a3, nu1, t1, t2, t3, t4, near_integer)


PAPER_PARTITION = PaperPartition()


def paper_partial(cuts: PaperPartition, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    """The a-th derivative in nu and b-th in x of K, as the paper computes it."""
    regular = (x > 0) & x.isfinite() & nu.isfinite()
    return dispatch(
        [(regular, partial(_signed, cuts, a=a, b=b))],
        partial(bessel_partial, FORMS["besselk"], a=a, b=b),
        nu,
        x,
    )


def _signed(cuts: PaperPartition, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    if a == b == 0:
        result = _branches(cuts, nu.abs(), x, differentiating=False)
    else:
        result = _differentiate(cuts, nu.abs(), x, a, b)
    # Only overflow gives NaN here. K is positive and decreasing in x, which fixes the sign.
    overflow = (-1) ** b * math.inf
    return reflect(result.nan_to_num(overflow, overflow, overflow), nu, a)


def _differentiate(cuts: PaperPartition, nu: Tensor, x: Tensor, a: int, b: int) -> Tensor:
    parts = []
    # torch.compile calls operators with autograd's dispatch keys switched off.
    autograd_on = torch._C._SetExcludeDispatchKeyGuard(
        torch._C.DispatchKey.AutogradFunctionality,  # type: ignore[attr-defined]
        False,
    )
    with autograd_on, torch.inference_mode(False), torch.enable_grad():
        for pair in zip(nu.split(_AUTOGRAD_CHUNK), x.split(_AUTOGRAD_CHUNK), strict=True):
            order, argument = (t.clone().requires_grad_() for t in pair)
            value = _branches(cuts, order, argument, differentiating=True)
            for variable in [order] * a + [argument] * b:
                (value,) = torch.autograd.grad(value.sum(), variable, create_graph=True)
            parts.append(value.detach())
    return torch.cat(parts)


def _branches(cuts: PaperPartition, nu: Tensor, x: Tensor, differentiating: bool) -> Tensor:
    half_integer = (nu % 1 == 0.5) & (nu < _HALF_INTEGER_TERMS)
    small = (x < cuts.a1) & (nu < _MAX_SERIES_ORDER)
    near_integer = (nu - nu.round()).abs() <= cuts.near_integer
    near_zero = (nu < _MIN_ORDER_AS_WRITTEN) & differentiating
    if differentiating:
        # Below a1 the remainder's expansion fails, while the direct series is at its best.
        half_integer = half_integer & ~small
        closed = partial(
            improved_expansion, terms=_HALF_INTEGER_TERMS, remainder_terms=_REMAINDER_TERMS
        )
    else:
        closed = partial(large_argument_expansion, terms=_HALF_INTEGER_TERMS)
    partition = [
        (half_integer, closed),
        (small & near_zero, partial(even_temme_series, terms=cuts.t1)),
        (small & near_integer, partial(temme_series, terms=cuts.t1)),
        (small, partial(direct_series, terms=cuts.t1)),
        (x < cuts.a2, partial(uniform_expansion, terms=cuts.t2)),
        ((x < cuts.a3) | (nu > cuts.nu1), partial(uniform_expansion, terms=cuts.t3)),
    ]
    return dispatch(partition, partial(large_argument_expansion, terms=cuts.t4), nu, x)
