"""The paper's baseline: a Matérn likelihood whose derivatives in nu are finite differences of
SciPy's kv, and whose others are analytic. Parameters are (sigma, rho, nu)."""

import functools

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import pdist, squareform
from scipy.special import gamma, kv

STEP = 1e-6  # the paper's


class FiniteDifferences:
    def __init__(self, x, y):
        self.distances, self.y = pdist(x), y
        self.at = functools.lru_cache(maxsize=2)(self._evaluate)

    def _correlation(self, rho, nu):
        """The correlations of all pairs, and their first two derivatives in rho."""
        z = np.sqrt(2 * nu) * self.distances / rho
        scale = 2 ** (1 - nu) / gamma(nu) * z**nu
        value, slope = scale * kv(nu, z), scale * z * kv(nu - 1, z)
        return np.array([value, slope / rho, (z * z * value - (2 * nu + 1) * slope) / rho**2])

    def _evaluate(self, sigma, rho, nu):
        """The negative log-likelihood, its gradient, the Fisher information and the Hessian."""
        here, ahead, further = (self._correlation(rho, nu + k * STEP) for k in range(3))
        n, replicates = self.y.shape
        m, m_rho, m_rho2 = map(squareform, here)
        m_nu, m_rho_nu = map(squareform, (ahead - here)[:2] / STEP)
        m_nu2 = squareform((further - 2 * ahead + here)[0] / STEP**2)
        m += np.eye(n)
        s, v = 2 * sigma, sigma**2
        first = np.array([s * m, v * m_rho, v * m_nu])
        second = np.array(
            [
                [2 * m, s * m_rho, s * m_nu],
                [s * m_rho, v * m_rho2, v * m_rho_nu],
                [s * m_nu, v * m_rho_nu, v * m_nu2],
            ]
        )
        factor = cho_factor(v * m)
        alpha, inverse = cho_solve(factor, self.y), cho_solve(factor, np.eye(n))
        weights = (replicates * inverse - alpha @ alpha.T) / 2
        value = replicates * np.log(np.diag(factor[0])).sum() + np.sum(alpha * self.y) / 2
        solved, pushed = inverse @ first, first @ alpha
        fisher = replicates / 2 * np.einsum("jab,kba->jk", solved, solved)
        quadratic = np.einsum("jar,kar->jk", pushed, inverse @ pushed)
        hessian = np.tensordot(second, weights) + quadratic - fisher
        return value, np.tensordot(first, weights), fisher, hessian

    def nll(self, theta):
        return self.at(*theta)[0]

    def gradient(self, theta):
        return self.at(*theta)[1]

    def fisher(self, theta):
        return self.at(*theta)[2]

    def hessian(self, theta):
        return self.at(*theta)[3]
