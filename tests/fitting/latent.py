"""Responses that are not Gaussian, and their likelihood written out with SciPy."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit, logsumexp

from tests.fitting.common import covariance, with_constant

STEPS = np.linspace(-8, 8, 241)


@dataclass
class Case:
    x: np.ndarray
    y: np.ndarray
    covariate: np.ndarray
    options: dict

    def log_density(self, params, f, y=None):
        """``f`` has a row for each site, and lacks the offset."""
        options, y = self.options, (self.y if y is None else y)[:, None]
        f = f + np.reshape(options.get("offset", 0), (-1, 1))
        if options.get("family") == "binomial":
            return stats.binom.logpmf(y, np.reshape(options.get("trials", 1), (-1, 1)), expit(f))
        if options.get("family") == "poisson":
            return stats.poisson.logpmf(y, np.exp(f))
        size = 1 / params["dispersion"]
        return stats.nbinom.logpmf(y, size, size / (size + np.exp(f)))

    def prior(self, params):
        matrix = covariance(params, self.x, self.x) + params["nugget"] * np.eye(len(self.x))
        return with_constant(self.covariate) @ params["beta"], matrix

    def propagate(self, params, rows=slice(None)):
        """The log-likelihood, and the pseudo-observations z and s, by plain damped EP."""
        mean, matrix = self.prior(params)
        z, s = mean.copy(), np.full(len(mean), 10.0)
        absent = np.ones(len(mean), dtype=bool)
        absent[rows] = False
        for _ in range(300):
            s[absent], z[absent] = 1e9, 0
            precision = np.linalg.inv(matrix + np.diag(s))
            spread = 1 / np.diag(precision)
            m, v = z - precision @ (z - mean) * spread, spread - s
            f = m[:, None] + np.sqrt(v)[:, None] * STEPS
            logs = (
                self.log_density(params, f) + stats.norm.logpdf(STEPS) + np.log(np.diff(STEPS)[0])
            )
            mass = logsumexp(logs, axis=1)
            weights = np.exp(logs - mass[:, None])
            centre = (weights * f).sum(1)
            variance = (weights * (f - centre[:, None]) ** 2).sum(1)
            change = np.array([1 / variance - 1 / v - 1 / s, centre / variance - m / v - z / s])
            if np.abs(change[:, rows]).max() < 1e-5:
                break
            natural = np.array([1 / s, z / s]) + 0.8 * change
            z, s = natural[1] / natural[0], 1 / natural[0]
        gaussian = stats.multivariate_normal.logpdf(
            z, mean, stats.Covariance.from_precision(precision)
        )
        return gaussian + (mass - stats.norm.logpdf(z, m, np.sqrt(spread))).sum(), z, s

    def integrate(self, params, draws=20_000):
        """The log-likelihood by importance sampling, which is right for any proposal."""
        (mean, matrix), (_, z, s) = self.prior(params), self.propagate(params)
        gain = matrix @ np.linalg.inv(matrix + np.diag(s))
        proposal = stats.multivariate_t(mean + gain @ (z - mean), gain * s, df=100, seed=0)
        f = proposal.rvs(draws)
        logs = self.log_density(params, f.T).sum(0) - proposal.logpdf(f)
        return logsumexp(logs + stats.multivariate_normal.logpdf(f, mean, matrix)) - np.log(draws)


def draw_case(kind, n=60, seed=3):
    rng = np.random.default_rng(seed)
    x, covariate = 10 * rng.random((n, 2)), rng.standard_normal((n, 1))
    matrix = covariance({"sigma": 1.3, "rho": 3.0, "nu": 0.7}, x, x) + 1e-10 * np.eye(n)
    f = np.linalg.cholesky(matrix) @ rng.standard_normal(n)
    f += 0.5 * covariate[:, 0] - f.mean()
    trials, offset = rng.integers(2, 30, n), rng.uniform(0, 2, n)
    y, options = {
        "presence": (rng.random(n) < expit(2 * f), {"family": "binomial"}),
        "binomial": (rng.binomial(trials, expit(f)), {"family": "binomial", "trials": trials}),
        "poisson": (rng.poisson(np.exp(f + offset)), {"family": "poisson", "offset": offset}),
        "negative_binomial": (
            rng.poisson(np.exp(f + 2) * rng.gamma(3, 1 / 3, n)),
            {"family": "negative_binomial"},
        ),
    }[kind]
    return Case(x, y, covariate, options)
