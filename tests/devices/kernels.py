"""One of each kind of kernel, in float32."""

import torch

import gp


def multivariate():
    kernel = gp.MultivariateMaternKernel(2)
    kernel.correlation, kernel.nu = [[1, 0.999], [0.999, 1]], [1.2, 1.4]
    return kernel


KERNELS = {
    "plain": gp.LearnableMaternKernel,
    "gradients": gp.LearnableMaternKernelGrad,
    "multivariate": multivariate,
    "nonstationary": lambda: gp.NonstationaryMaternKernel(
        rho=lambda x: x[..., 0], nu=lambda x: torch.sin(x[..., 1])
    ),
}
