"""Values of a partial derivative, without autograd: chooses the direct or the tuned path."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._device import chunk_size
from .._methods.default_partition import FORMS, bessel_partial
from .._methods.matern import matern_partial
from .._methods.paper_partition import PaperPartition, paper_partial
from .._shapes import broadcast_shape
from .fused_elementwise import MOST_DERIVATIVES, Direct, fused_partial
from .mixture import fill_from, table_for
from .sampled import MIN_ELEMENTS, interpolate

# The mixture's table costs about as much as this many elements of the direct path.
_MIN_MIXTURE_ELEMENTS = 2**9
# The settings that ask for compiled kernels. Any others are those of the paper's partition.
FUSED = (1.0,)


def evaluate(
    nu: Tensor, x: Tensor, name: str, settings: tuple[float, ...], a: int, b: int
) -> Tensor:
    """The a-th derivative in nu and b-th in x of the function ``name``, for float64 tensors."""
    nu, x = nu.detach(), x.detach()
    shape = broadcast_shape(nu.shape, x.shape)
    if shape.numel() == 0 or x.is_meta:
        return x.new_empty(shape)
    if name != "paper" and settings == FUSED:
        nu, x = (t.expand(shape).reshape(-1) for t in (nu, x))
        return _fused(nu, x, name, a, b).view(shape)
    direct = functools.partial(_in_chunks, functools.partial(_select(name, settings), a=a, b=b))
    x = x.expand(shape)
    # Only covariance matrices use squared distances, and their table is much the cheaper to build.
    mixture = name == "matern_squared"

    def tuned(orders: Tensor, rows: Tensor, out: Tensor) -> None:
        if not mixture:
            error_floor = _error_floor(name, orders, a, b)
            interpolate(direct, orders, rows, error_floor, _factor(name, orders, a), out)
        elif (table := table_for(orders, rows, [(a, b)])) is not None:
            fill_from(table, rows, out[None])
        else:
            out.copy_(direct(orders.expand_as(rows).reshape(-1), rows.view(-1)).view_as(rows))

    least = _MIN_MIXTURE_ELEMENTS if mixture else MIN_ELEMENTS
    # The paper's partition is there to be measured, so it is never interpolated.
    if name != "paper" and shape.numel() >= least:
        orders = _without_repeats(nu.reshape((1,) * (x.dim() - nu.dim()) + nu.shape))
        if shape.numel() >= least * orders.numel():
            return _by_order(tuned, orders, x)
    return direct(nu.expand(shape).reshape(-1), x.reshape(-1)).view(shape)


def _fused(nu: Tensor, x: Tensor, name: str, a: int, b: int) -> Tensor:
    """The compiled look-up where it serves, and the eager methods elsewhere."""
    # log K changes sign, so its table is K's.
    tabulated = "besselk" if name == "log" and a == b == 0 else name
    serves = a + b <= MOST_DERIVATIVES and len(x) > 1
    if not serves or not (found := fused_partial(_direct(tabulated), tabulated, nu, x, a, b)):
        return evaluate(nu, x, name, (), a, b)
    result, rest = found
    if tabulated != name:
        result.log_()
    elif name == "matern" and a == b == 0:
        result.clamp_(max=1)
    if len(rest):
        result[rest] = evaluate(nu[rest], x[rest], name, (), a, b)
    return result


@functools.cache
def _direct(name: str) -> Direct:
    partial = _select(name, ())
    return lambda nu, x, a, b: _in_chunks(functools.partial(partial, a=a, b=b), nu, x)


def _select(name: str, settings: tuple[float, ...]) -> Callable[..., Tensor]:
    if name == "paper":
        return functools.partial(paper_partial, PaperPartition._from_settings(settings))
    if name in FORMS:
        return functools.partial(bessel_partial, FORMS[name])
    return functools.partial(matern_partial, squared=name == "matern_squared")


def _error_floor(name: str, nu: Tensor, a: int, b: int) -> Tensor:
    """The size below which a partial has only absolute accuracy, on either path."""
    if name == "matern" and a > 0 and b == 0:  # these shrink as nu^-a, and vanish at r = 0
        return (10 * nu.clamp(min=1) ** -a).clamp(max=1)
    return torch.full_like(nu, name == "log" and a % 2 == 0 and b == 0)


def _factor(name: str, nu: Tensor, a: int) -> Tensor:
    """A small factor of the partial that no exponential makes: an odd function of nu has |nu|."""
    if name in ("besselk", "scaled", "log") and a % 2 == 1:
        return nu.abs().clamp(max=1).masked_fill(nu == 0, 1)
    return torch.ones_like(nu)


def _in_chunks(partial: Callable[[Tensor, Tensor], Tensor], nu: Tensor, x: Tensor) -> Tensor:
    result = x.new_empty(x.shape)
    size = 4 * chunk_size(x.device)  # so that each method's share is about a chunk
    for start in range(0, len(x), size):
        part = slice(start, start + size)
        result[part] = partial(nu[part], x[part])
    return result


def _without_repeats(nu: Tensor) -> Tensor:
    """``nu`` with every dimension along which it is constant cut to length 1."""
    for dim in range(nu.dim()):
        first = nu.narrow(dim, 0, 1)
        if nu.shape[dim] > 1 and torch.equal(nu, first.expand_as(nu)):
            nu = first
    return nu


def _by_order(tuned: Callable[[Tensor, Tensor, Tensor], None], orders: Tensor, x: Tensor) -> Tensor:
    """The values from one table for each order, whose own dimensions are brought forward."""
    varying = [dim for dim, size in enumerate(orders.shape) if size > 1]
    front = list(range(len(varying)))
    moved = x.movedim(varying, front)
    result = x.new_empty(moved.shape)
    members = orders.numel()
    rows, out = moved.reshape(members, -1), result.view(members, -1)
    # A group has as many orders as fill a chunk: all of them on a GPU, and few in a CPU's cache.
    size = max(1, chunk_size(x.device) // rows.shape[1])
    groups = zip(orders.reshape(-1, 1).split(size), rows.split(size), out.split(size), strict=True)
    for nu, arguments, target in groups:
        tuned(nu, arguments.contiguous(), target)
    return result.movedim(front, varying).contiguous()
