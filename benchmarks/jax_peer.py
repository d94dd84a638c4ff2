"""K and the covariance beside chebax, which differentiates K in its order in JAX."""

import numpy as np
import torch

from torch_besselk import besselk, matern_matrix

from .bessel import SIZE
from .fitting import in_own_process
from .harness import heading, medians, row


def run(device: torch.device) -> None:
    """Run the comparison on the CPU, where JAX takes every core."""
    in_own_process(compare, torch.get_num_threads())


def compare(threads: int) -> None:
    import chebax
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    torch.set_num_threads(threads)
    rng, jnp = np.random.default_rng(0), jax.numpy
    x = np.exp(rng.uniform(np.log(0.005), np.log(30), SIZE))
    sites, weights = rng.random((2000, 2)), rng.standard_normal((2000, 2000))

    def their_matrix(nu, rho, sites):
        return chebax.matern(nu, jnp.linalg.norm(sites[:, None] - sites, axis=-1), rho)

    def their_derivative(nu, x):
        return jax.jvp(lambda order: chebax.besselk_fn(order, x), (nu,), (jnp.ones_like(nu),))[1]

    def their_gradient(nu, rho, sites, weights):
        total = lambda at: (their_matrix(*at, sites) * weights).sum()  # noqa: E731
        return jax.jacfwd(total)(jnp.stack([nu, rho]))  # faster than jax.grad here

    tasks = {
        "K": (besselk, chebax.besselk_fn, (1.3, x)),
        "∂ν of K": (our_derivative, their_derivative, (1.3, x)),
        "2,000 × 2,000 covariance": (our_matrix, their_matrix, (1.3, 0.2, sites)),
        "Its gradient in ν and ρ": (our_gradient, their_gradient, (1.3, 0.2, sites, weights)),
    }
    heading("Task", "ours, ms", "chebax, ms", "times faster", "largest difference, relative")
    for label, (ours, theirs, arrays) in tasks.items():
        tensors = [torch.tensor(array, dtype=torch.float64) for array in arrays]
        row(label, *timed(ours, tensors, jax.jit(theirs), list(map(jnp.asarray, arrays))))


def timed(ours, tensors, theirs, arrays) -> list[float]:
    mine, peer = medians(lambda: ours(*tensors), lambda: theirs(*arrays).block_until_ready())
    gap = np.abs(np.asarray(theirs(*arrays)) / ours(*tensors).numpy() - 1).max()
    return [1e3 * mine, 1e3 * peer, peer / mine, float(gap)]


def our_derivative(nu, x):
    orders = nu.expand_as(x).clone().requires_grad_()
    return torch.autograd.grad(besselk(orders, x).sum(), orders)[0]


def our_matrix(nu, rho, sites):
    return matern_matrix(nu, sites, lengthscale=rho)


def our_gradient(nu, rho, sites, weights):
    at = torch.stack([nu, rho]).requires_grad_()
    return torch.autograd.grad((our_matrix(*at, sites) * weights).sum(), at)[0]
