"""GPyTorch's kernels, model families and operators: its values, and Hessians by differences."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.utils.grid import ScaleToBounds, create_data_from_grid
from linear_operator import operators as ops
from linear_operator.utils.errors import NotPSDError
from torch import nn

import gp
from gp import LearnableMaternKernel as Matern
from gp._kernels.solving.dense import densify
from tests.models.common import (
    Custom,
    Model,
    centred,
    check_against_gpytorch,
    eye,
    field,
    likelihood_of,
    plain_nll,
)
from tests.reference import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Sparse invariant")
X, Y = field(12, 1.0)
TWO = torch.Size([2])
PAIRS = torch.stack([Y, Y.flip(0)], -1)


class Doubled(kernels.RBFKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params) + kernels.RBFKernel.forward(self, x1, x2, **params)


class Manhattan(kernels.MaternKernel):
    def covar_dist(self, x1, x2, **params):
        return (x1[..., None, :] - x2[..., None, :, :]).abs().sum(-1)


def ski(base, d, **grid):
    return kernels.GridInterpolationKernel(base, 8, num_dims=d, **grid)


KERNELS = {
    "arc": lambda: kernels.ArcKernel(kernels.MaternKernel(), ard_num_dims=2),
    "constant": lambda: kernels.ConstantKernel() + Matern(),
    "cosine": lambda: kernels.CosineKernel(active_dims=[0]),
    "cylindrical": lambda: kernels.CylindricalKernel(3, kernels.MaternKernel()),
    "distributional": kernels.GaussianSymmetrizedKLKernel,
    "linear": lambda: Matern() + kernels.LinearKernel(ard_num_dims=2),
    "exponential": lambda: kernels.MaternKernel(0.5, ard_num_dims=2),
    "periodic": lambda: kernels.PeriodicKernel(ard_num_dims=2),
    "piecewise": kernels.PiecewisePolynomialKernel,
    "polynomial": lambda: kernels.PolynomialKernel(3),
    "rational": kernels.RQKernel,
    "random_features": lambda: kernels.ScaleKernel(kernels.RFFKernel(4)),
    "spectral_delta": lambda: kernels.SpectralDeltaKernel(2, num_deltas=3),
    "spectral_mixture": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=2),
    "additive_structure": lambda: kernels.AdditiveStructureKernel(Matern(), 2),
    "product_structure": lambda: kernels.ProductStructureKernel(Matern(), 2),
    "kiss": lambda: kernels.ScaleKernel(ski(Matern(ard_num_dims=2), 2)),
    "kiss_additive": lambda: kernels.AdditiveStructureKernel(ski(kernels.RBFKernel(), 1), 2),
    "kiss_fixed": lambda: ski(kernels.MaternKernel(), 2, grid_bounds=[(-1, 2)] * 2),
    "subclass": Doubled,
    "own_distance": lambda: Manhattan(0.5),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name):
    check_against_gpytorch(Model(X / 2, Y, KERNELS[name]()))


def test_newton_girard_sums_keep_float64():
    """Against the sums written out, since GPyTorch rounds them to float32."""
    mll = likelihood_of(Model(X, Y, kernels.NewtonGirardAdditiveKernel(kernels.RBFKernel(), 2)))

    def reference(t):
        a, b = torch.exp(-((X.T[:, None] - X.T[..., None]) / t[4]).square() / 2)
        return plain_nll(t[2] * (a + b) + t[3] * a * b + t[0] * eye(12), Y - t[1])

    assert_close(mll.hessian(), torch.func.hessian(reference)(mll.theta()), atol=1e-10)


def with_derivatives(kernel, outputs):
    y = torch.stack([Y.roll(k) for k in range(outputs)], -1)[:5]
    noise = likelihoods.MultitaskGaussianLikelihood(outputs)
    return Model(X[:5], y, kernel, means.MultitaskMean(means.ZeroMean(), outputs), noise)


def multitask(kernel, **noise):
    mean = means.MultitaskMean(means.ConstantMean(), 2)
    return Model(X, PAIRS, kernel, mean, likelihoods.MultitaskGaussianLikelihood(2, **noise))


def independent_outputs():
    def prior(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(centred(self.kernel(x)))

    kernel = kernels.ScaleKernel(Matern(batch_shape=TWO), batch_shape=TWO)
    return Custom(prior, X, PAIRS, likelihoods.MultitaskGaussianLikelihood(2), kernel=kernel)


def grid():
    nodes = [torch.linspace(0, 1, size).double() for size in (3, 4)]
    return Model(create_data_from_grid(nodes), Y, kernels.GridKernel(Matern(), nodes))


def deep_kernel():
    features = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), ScaleToBounds(-1.0, 1.0))
    return Model(X, Y, ski(kernels.RBFKernel(), 2), features=features)


def sgpr():
    noise = likelihoods.GaussianLikelihood()
    return Model(X, Y, kernels.InducingPointKernel(Matern(), X[:3].clone(), noise), None, noise)


def dirichlet():
    noise = likelihoods.DirichletClassificationLikelihood(
        (Y.median() < Y).long(), learn_additional_noise=True, dtype=torch.float64
    )
    mean = means.ConstantMean(batch_shape=TWO)
    return Model(X, noise.transformed_targets, Matern(batch_shape=TWO), mean, noise)


def heteroskedastic():
    noise = likelihoods.HeteroskedasticNoise(Model(X[:7] + 0.1, -Y[:7].abs(), Matern()))
    return Model(X, Y, Matern(), likelihood=likelihoods._GaussianLikelihoodBase(noise))


def hadamard():
    def prior(self, x, tasks):
        return centred(self.kernel(x).mul(self.tasks(tasks)))

    inputs = X, (X[:, :1] > 0.5).long()
    return Custom(prior, inputs, Y, kernel=kernels.RBFKernel(), tasks=kernels.IndexKernel(2))


def embedding():
    features = nn.Sequential(nn.Embedding(4, 2, max_norm=1.0), nn.Flatten())
    model = Custom(lambda self, x: centred(self.kernel(self.features(x))), (4 * X).long(), Y)
    model.kernel, model.features = kernels.RBFKernel(), features
    return model.double()


def hamming():
    letters = nn.functional.one_hot((3 * X).long(), 3).flatten(1).double()
    return Model(letters, Y, kernels.HammingIMQKernel(3))


FAMILIES = {
    "rbf_grad": lambda: with_derivatives(kernels.RBFKernelGrad(ard_num_dims=2), 3),
    "rbf_grad_grad": lambda: with_derivatives(kernels.RBFKernelGradGrad(), 5),
    "matern_grad": lambda: with_derivatives(kernels.Matern52KernelGrad(), 3),
    "polynomial_grad": lambda: with_derivatives(kernels.PolynomialKernelGrad(2), 3),
    "correlated_noise": lambda: multitask(kernels.MultitaskKernel(Matern(), 2), rank=1),
    "multitask_kiss": lambda: multitask(kernels.MultitaskKernel(ski(Matern(), 2), 2)),
    "batch_of_inputs": lambda: Model(torch.stack([X, X**2]), PAIRS.T, kernels.RBFKernel()),
} | {
    build.__name__: build
    for build in (
        independent_outputs,
        grid,
        deep_kernel,
        sgpr,
        dirichlet,
        heteroskedastic,
        hadamard,
        embedding,
        hamming,
    )
}


@pytest.mark.parametrize("name", FAMILIES)
def test_families(name):
    check_against_gpytorch(FAMILIES[name]())


def test_outputs_that_are_not_interleaved():
    """Against a sum over the outputs, since GPyTorch's ``log_prob`` reorders such targets."""

    def prior(self, x):
        return MultitaskMultivariateNormal.from_independent_mvns([centred(k(x)) for k in self.both])

    noise = likelihoods.MultitaskGaussianLikelihood(2, has_task_noise=False)
    model = Custom(prior, X, PAIRS, noise, both=nn.ModuleList([Matern(), kernels.RBFKernel()]))
    matrices = [kernel(X).to_dense() + noise.noise * eye(12) for kernel in model.both]
    expected = sum(map(plain_nll, matrices, PAIRS.T))
    assert_close(likelihood_of(model).nll(), expected, 1e-12)
    assert_close(-24 * likelihood_of(model)(model(X), PAIRS), expected, 1e-12)


def test_a_list_of_models():
    models = gpytorch.models.IndependentModelList(Model(X, Y, Matern()), sgpr())
    ours, stock = (
        gpytorch.mlls.SumMarginalLogLikelihood(models.likelihood, models, kind)
        for kind in (gp.ExactMarginalLikelihood, gpytorch.mlls.ExactMarginalLogLikelihood)
    )
    values = [mll(models(*models.train_inputs), models.train_targets) for mll in (ours, stock)]
    assert_close(*values, 1e-10)
    with pytest.raises(TypeError, match="one for each"):
        gp.fit(ours)


def toeplitz(t, n=12):
    return ops.ToeplitzLinearOperator(torch.exp(-t.exp() * torch.arange(n)))


def kronecker(t):
    return ops.KroneckerProductLinearOperator(toeplitz(t, 3), toeplitz(2 * t, 4))


def diagonal(t, n=12):
    return ops.DiagLinearOperator(torch.exp(t * X[:n, 0]))


def blocks(t):
    return ops.DenseLinearOperator(torch.stack([toeplitz(s, 6).to_dense() for s in (t, 2 * t)]))


def low_rank(t):
    return ops.LowRankRootLinearOperator(torch.sin(X + t))


def triangle(t):
    return ops.TriangularLinearOperator(torch.cos(X @ X.T + t).tril() + eye(12))


def interpolated(t):
    weights = (2 * X).long(), torch.sin(X + t)
    return ops.InterpolatedLinearOperator(toeplitz(t, 3), *weights, *weights)


# Each maps a scalar to a positive semi-definite operator of order 12.
OPERATORS = {
    "added_diag": lambda t: toeplitz(t) + diagonal(t),
    "batch_repeat": lambda t: ops.BatchRepeatLinearOperator(toeplitz(t), TWO).sum(0),
    "block_diag": lambda t: ops.BlockDiagLinearOperator(blocks(t)),
    "block_interleaved": lambda t: ops.BlockInterleavedLinearOperator(blocks(t)),
    "cat": lambda t: ops.CatLinearOperator(
        toeplitz(t)[:5], toeplitz(t)[5:], output_device=X.device
    ),
    "chol": lambda t: ops.CholLinearOperator(triangle(t)),
    "constant_diag": lambda t: ops.ConstantDiagLinearOperator(t.exp().view(1), 12),
    "constant_mul": lambda t: toeplitz(t) * t.exp(),
    "identity": lambda t: toeplitz(t) + ops.IdentityLinearOperator(12, dtype=t.dtype),
    "kernel": lambda t: ops.KernelLinearOperator(
        X + t, X + t, covar_func=lambda a, b: torch.exp(a @ b.mT)
    ),
    "kronecker_added_diag": lambda t: kronecker(t).add_jitter(0.5),
    "kronecker_diag": lambda t: ops.KroneckerProductDiagLinearOperator(
        diagonal(t, 3), diagonal(t, 4)
    ),
    "low_rank_added_diag": lambda t: low_rank(t) + diagonal(t),
    "masked": lambda t: ops.MaskedLinearOperator(toeplitz(t, 14), *[torch.arange(14) % 7 > 0] * 2),
    "matmul": lambda t: triangle(t) @ triangle(t).mT,
    "mul": lambda t: ops.MulLinearOperator(low_rank(t), toeplitz(t)),
    "product": lambda t: kronecker(t).mul(toeplitz(t)),
    "psd_sum": lambda t: ops.PsdSumLinearOperator(toeplitz(t), low_rank(t)),
    "root": lambda t: ops.RootLinearOperator(toeplitz(t)),
    "sum_kronecker": lambda t: kronecker(t) + kronecker(2 * t),
    "zero": lambda t: toeplitz(t) + ops.ZeroLinearOperator(12, 12, dtype=t.dtype).to_dense(),
} | {b.__name__: b for b in (toeplitz, kronecker, diagonal, low_rank, interpolated)}


def with_scalar(covariance):
    def prior(self, x):
        return centred(covariance(self.t, self.kernel(x)))

    return Custom(prior, X, Y, t=nn.Parameter(torch.tensor(-0.3)), kernel=kernels.MaternKernel())


@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name):
    build = OPERATORS[name]
    t = torch.tensor(0.2).double()
    assert_close(densify(build(t)), build(t).to_dense(), atol=1e-12)
    check_against_gpytorch(with_scalar(lambda t, k: k.mul(build(t)) + build(t).to_dense()))


ALGEBRA = {
    "matmul": lambda t, k: ops.RootLinearOperator(k @ (kronecker(t) @ X)),
    "solve": lambda t, k: ops.RootLinearOperator(k.add_jitter(0.1).solve(X + t)),
    "cholesky": lambda t, k: ops.RootLinearOperator((k + diagonal(t)).cholesky().to_dense() + 1),
    "root": lambda t, k: ops.RootLinearOperator((k + toeplitz(t)).root_decomposition().root),
    "logdet": lambda t, k: k * (k + diagonal(t)).logdet().square(),
    "inv_quad": lambda t, k: k * (k + diagonal(t)).inv_quad(X),
    "indexing": lambda t, k: ops.RootLinearOperator(k[:, :3].to_dense() * t),
}


@pytest.mark.parametrize("name", ALGEBRA)
def test_algebra_in_the_users_forward(name):
    check_against_gpytorch(with_scalar(ALGEBRA[name]))


def test_singular_factors_multiply_exactly_and_get_no_jitter():
    model = with_scalar(lambda t, k: interpolated(t).mul(interpolated(t)))
    matrix = interpolated(model.t).to_dense().square() + model.likelihood.noise * eye(12)
    assert_close(likelihood_of(model).nll(), plain_nll(matrix, Y), 1e-12)
    with pytest.raises(NotPSDError, match="jitter"):
        likelihood_of(with_scalar(lambda t, k: interpolated(t).root_decomposition())).nll()


def test_permutations():
    order = ops.PermutationLinearOperator(torch.arange(12).roll(5))
    permuted = with_scalar(lambda t, k: order @ toeplitz(t) @ order.mT)
    indexed = with_scalar(lambda t, k: toeplitz(t).to_dense()[order.perm][:, order.perm])
    assert_close(likelihood_of(permuted).hessian(), likelihood_of(indexed).hessian(), atol=1e-12)


def test_a_solve_on_a_new_operator_is_exact_but_has_no_hessian():
    def model(solve):
        return likelihood_of(with_scalar(lambda t, k: k + X @ X.T @ solve(toeplitz(t), X @ X.T)))

    direct, dense = model(lambda a, b: a.solve(b)), model(lambda a, b: a.to_dense().inverse() @ b)
    with gpytorch.settings.max_cholesky_size(0), gpytorch.settings.max_cg_iterations(1):
        assert_close(direct.gradient(), dense.gradient(), atol=1e-10)
    with pytest.raises(NotImplementedError, match="Solve"):
        direct.hessian()
