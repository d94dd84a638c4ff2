import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from torch.autograd.functional import hessian, jacobian

import gp
from gp._engine.neighbors import earlier_neighbors, ordering
from tests.fitting.common import flat, simulate
from tests.models.common import Model, eye, field, plain_matern, plain_nll, squares, train
from tests.reference import assert_close, assert_matrix_close

X, Y = field(30, 1.0, replicates=(2,))


def model_for(x=X, y=Y):
    kernel = ScaleKernel(gp.LearnableMaternKernel(nu=0.9, ard_num_dims=2))
    return Model(x, y, kernel, gpytorch.means.LinearMean(2))


def test_all_neighbours_give_the_exact_likelihood():
    model = model_for()
    exact = gp.ExactMarginalLikelihood(model.likelihood, model)
    vecchia = gp.VecchiaLikelihood(model.likelihood, model, neighbors=29)
    for name in ("nll", "gradient", "hessian", "fisher"):
        assert_matrix_close(getattr(vecchia, name)(), getattr(exact, name)().detach(), 1e-11)
    assert_close(vecchia(model(X), Y).sum(), exact(model(X), Y).sum(), 1e-12)


def test_few_neighbours_against_a_sum_of_dense_conditionals():
    model = model_for()
    mll, order = gp.VecchiaLikelihood(model.likelihood, model, neighbors=4), ordering(X.numpy())[1]
    x, y = X[order], Y[:, order]
    earlier = [torch.cdist(x[i : i + 1], x[:i])[0].argsort()[:4].tolist() for i in range(30)]
    blocks = [(s + [i], 1) for i, s in enumerate(earlier)] + [(s, -1) for s in earlier[1:]]

    def moments(t):
        return t[4] * plain_matern(t[7], squares(x, x, t[5:7])) + t[0] * eye(30), x @ t[1:3] + t[3]

    def reference(t):
        matrix, mean = moments(t)
        return sum(sign * plain_nll(matrix[s][:, s], (y - mean)[:, s]) for s, sign in blocks)

    theta = mll.theta()
    assert_close(mll.nll(), reference(theta), 1e-12)
    assert_matrix_close(mll.gradient(), jacobian(reference, theta), 1e-11)
    assert_matrix_close(mll.hessian(), hessian(reference, theta), 1e-11)
    matrix, (slopes, shifts) = moments(theta)[0], torch.func.jacfwd(moments)(theta)
    fisher = 0
    for s, sign in blocks:
        inverse = matrix[s][:, s].inverse()
        scaled = inverse @ slopes[s][:, s].movedim(-1, 0)
        fisher += sign * (
            torch.einsum("jab,kba->jk", scaled, scaled) + 2 * shifts[s].T @ inverse @ shifts[s]
        )
    assert_matrix_close(mll.fisher(), fisher, 1e-11)


def test_as_a_loss_for_adam():
    x, y = (t.float() for t in field(600, 0.5))
    model = Model(x, y, ScaleKernel(gp.LearnableMaternKernel(nu=2.5)))
    model.likelihood.noise = 0.01
    mll = gp.VecchiaLikelihood(model.likelihood, model, neighbors=10)
    train(model, lambda: -mll(model(x), y))
    assert model.kernel.base_kernel.nu < 1
    assert_close(gp.fit(mll).nll, -gp.fit_matern(x, y, neighbors=10).log_likelihood, atol=1e-6)


def test_other_models_are_refused_by_name():
    def nll(model):
        return gp.VecchiaLikelihood(model.likelihood, model, 5).gradient()

    with pytest.raises(NotImplementedError, match="RBFKernel"):
        nll(Model(X, Y, gpytorch.kernels.RBFKernel()))
    with pytest.raises(NotImplementedError, match="learned"):
        nll(Model(X, Y, gp.LearnableMaternKernel(), features=torch.nn.Linear(2, 2)))
    model = model_for()
    model.mean.forward = lambda x: model.mean.bias.exp() + x[:, 0]
    with pytest.raises(NotImplementedError, match="not linear"):
        nll(model)


@pytest.mark.parametrize("options", [{}, {"anisotropy": "full", "reml": True}, {"nugget": 0.3}])
def test_fits_approach_the_exact_one(options):
    x, y, covariate = simulate(n=420, replicates=2, rho=np.array([3.0, 2.0]), angle=[0.5])
    x[400:] = x[:20]
    y[400:] = y[:20] + 0.7 * (covariate[400:] - covariate[:20]) + np.linspace(-1, 1, 20)[:, None]
    exact, vecchia = (
        gp.fit_matern(x, y, covariates=covariate, neighbors=m, **options) for m in (None, 40)
    )
    gap = (flat(vecchia.params) - flat(exact.params)) / flat(exact.stderr)
    assert vecchia.converged and 0 < np.nanmax(np.abs(gap)) < 0.5
    assert_close(flat(vecchia.stderr), flat(exact.stderr), 0.2)


@given(st.integers(1, 400), st.integers(1, 4), st.sampled_from([3, 12, 10**9]), st.integers(1, 12))
def test_neighbours_are_the_nearest_predecessors(n, d, levels, count):
    """Few levels make grids with ties and duplicates."""
    points, order = ordering(np.random.default_rng(n).integers(levels, size=(n, d)).astype(float))
    assert sorted(order) == list(range(n))
    distances = cdist(points[order], points[order])
    for i, row in enumerate(earlier_neighbors(points[order], np.arange(n), count)):
        found = row[row >= 0]
        assert len(set(found)) == min(i, count) and (found < i).all()
        assert_close(distances[i, found], np.sort(distances[i, :i])[:count], 1e-12)


def test_the_ordering_is_close_to_max_min():
    points, order = ordering(np.random.default_rng(0).random((2000, 2)))
    distances = cdist(points[order], points[order])
    gaps = np.minimum.accumulate(distances, axis=0)  # from each point to the first i + 1
    ratios = [gaps[i - 1, i] / gaps[i - 1, i:].max() for i in range(1, 2000)]
    assert np.median(ratios) > 0.7 and min(ratios) > 0.3
