"""Any fit's likelihood and predictions from its ``params``, by dense algebra with SciPy.

Responses that are not Gaussian get pseudo-observations z with noise s, from plain damped
expectation propagation.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import boxcox, expit, inv_boxcox, logsumexp

from tests.fitting.common import covariance
from tests.reference import scipy_multivariate_matern

STEPS = np.linspace(-8, 8, 401)
WEIGHTS = stats.norm.pdf(STEPS) * (STEPS[1] - STEPS[0])


def tweedie_log_density(y, f, dispersion, power):
    """A Poisson number of gamma parts at the mean y, and the change of that mean to e^f."""
    a, b, parts = power - 1, 2 - power, np.arange(1, 3000)
    z = np.where(y > 0, y, 1)
    terms = stats.poisson.logpmf(parts, z**b / (dispersion * b))
    terms += stats.gamma.logpdf(z, parts * b / a, scale=dispersion * a * z**a)
    at_y = logsumexp(terms, axis=1, keepdims=True) + z**b / (a * b * dispersion)
    return (y > 0) * at_y - (y * np.exp(-a * f) / a + np.exp(b * f) / b) / dispersion


def labels_and_values(entry, rows):
    labels, values = entry if isinstance(entry, tuple) else (entry, np.ones(len(entry)))
    return labels[rows].astype(object), values[rows]


class Dense:
    """It has a row for each observed cell of y."""

    def __init__(self, case, result):
        self.case, self.result, self.params = case, result, result.params
        self.rows, self.columns = np.nonzero(~np.isnan(case.y))
        self.y, self.family = case.y[self.rows, self.columns], case.get("family")
        transform = case.get("transform")
        self.power = {"log": 0, "boxcox": self.params.get("power")}.get(transform, transform)
        self.cells = case.x[self.rows], self.columns
        self.groups = case.get("groups"), self.rows, self.columns
        self.matrix = self.field(self.cells, self.cells) + self.noise()
        self.matrix += self.effects(self.groups, self.groups)
        self.design = self.design_of(case.get("covariates"), self.rows, self.columns)
        self.mean = self.design @ np.ravel(self.params["beta"]) + self.given("offset", 0)

    def given(self, name, default):
        values = np.broadcast_to(self.case.get(name, default), self.case.y.shape)
        return values[self.rows, self.columns]

    def field(self, left, right):
        if self.case.get("joint"):
            return scipy_multivariate_matern(self.params, *left, *right)
        matrix, count = 0, np.size(self.params["sigma"])
        sigmas = [self.result.local(x)["sigma"].reshape(count, -1) for x, _ in (left, right)]
        for c in range(count):
            matrix += np.outer(sigmas[0][c], sigmas[1][c]) * self.correlation(c, left[0], right[0])
        if "period" in self.params:  # the term of periodic.py
            turns = (left[0][:, None] - right[0]) / self.params["period"]
            matrix += self.params["wave"] ** 2 * np.cos(2 * np.pi * turns).sum(-1)
        return matrix * np.equal.outer(left[1], right[1])

    def effects(self, left, right):
        """Each side is a dict of groups, and the row and the column of each cell."""
        matrix = 0
        for name, sigma in zip(left[0] or (), self.params.get("group_sigma", ()), strict=True):
            (a, v), (b, w) = (labels_and_values(side[0][name], side[1]) for side in (left, right))
            matrix += sigma**2 * np.outer(v, w) * (a[:, None] == b)
        return matrix * np.equal.outer(left[2], right[2])

    def correlation(self, c, left, right):
        components, names = self.case.get("components"), {"rho", "nu", "angle"} & set(self.params)
        own = {k: self.params[k][c] if components else self.params[k] for k in names} | {"sigma": 1}
        columns = range(left.shape[1])
        used = np.isin(columns, components[c] if isinstance(components, list) else columns)
        if not self.case.get("separable"):
            return covariance(own, left * used, right * used)
        factors = [
            covariance(
                own | {"rho": own["rho"][k], "nu": own["nu"][k]}, left[:, [k]], right[:, [k]]
            )
            for k in np.flatnonzero(used)
        ]
        return np.prod(factors, axis=0)

    def noise(self):
        count = self.case.y.shape[1]
        deviations = np.sqrt(np.broadcast_to(self.params["nugget"], count))
        table = self.params.get("nugget_correlation", np.eye(count)) * np.outer(*[deviations] * 2)
        within = table[np.ix_(self.columns, self.columns)] * np.equal.outer(self.rows, self.rows)
        return within + np.diag(self.given("noise", 0))

    def design_of(self, table, rows, columns):
        has_constant = self.case.get("mean") != "zero"
        design = np.ones((len(rows), int(has_constant)))
        if table is not None:
            terms = pd.get_dummies(table, drop_first=has_constant).to_numpy(float)
            design = np.hstack([design, terms[rows]])
        if not self.case.get("joint"):
            return design
        return np.hstack([design * (columns == v)[:, None] for v in range(self.case.y.shape[1])])

    def linked(self):
        return self.y if self.power is None else boxcox(self.y, self.power)

    def tilted(self, m, v):
        """The log of the mass, the mean and the variance of N(m, v) times each likelihood."""
        sd = np.sqrt(v)
        if self.family is None:
            side, gap = self.given("censored", 0), (self.linked() - m) / sd
            ends = np.where(side > 0, gap, -np.inf), np.where(side < 0, gap, np.inf)
            return stats.norm.logcdf(-side * gap), *stats.truncnorm.stats(*ends, m, sd)
        f, y = m[:, None] + sd[:, None] * STEPS, self.y[:, None]
        if self.family == "binomial":
            logs = stats.binom.logpmf(y, self.given("trials", 1)[:, None], expit(f))
        elif self.family == "poisson":
            logs = stats.poisson.logpmf(y, np.exp(f))
        elif self.family == "gamma":
            dispersion = self.params["dispersion"]
            # Its peak may be far narrower than the normal, so the nodes gather there.
            share = (v / (v + 9 * dispersion))[:, None]
            centre, width = m[:, None] + share * (np.log(y) - m[:, None]), (1 - share) ** 0.5
            f = centre + width * sd[:, None] * STEPS
            logs = stats.gamma.logpdf(y, 1 / dispersion, scale=dispersion * np.exp(f))
            logs += np.log(width) + (STEPS**2 - (f - m[:, None]) ** 2 / v[:, None]) / 2
        elif self.family == "tweedie":
            logs = tweedie_log_density(y, f, self.params["dispersion"], self.params["power"])
        else:
            size = 1 / self.params["dispersion"]
            logs = stats.nbinom.logpmf(y, size, size / (size + np.exp(f)))
        mass = logsumexp(logs, axis=1, b=WEIGHTS)
        weights = WEIGHTS * np.exp(logs - mass[:, None])
        mean = (weights * f).sum(1)
        return mass, mean, (weights * (f - mean[:, None]) ** 2).sum(1)

    def pseudo_observations(self):
        """z, s, and what the likelihood has beyond their Gaussian one."""
        moves = (self.given("censored", 0) != 0) | bool(self.family)
        z, s = (self.mean.copy() if self.family else self.linked().copy()), 1.0 * moves
        for _ in range(500):
            precision = np.linalg.inv(self.matrix + np.diag(s))
            spread = 1 / np.diag(precision)
            m, v = z - precision @ (z - self.mean) * spread, spread - s
            mass, mean, variance = (each[moves] for each in self.tilted(m, v))
            m, v, now = m[moves], v[moves], np.array([1 / s[moves], z[moves] / s[moves]])
            least = 1e-7 / v  # a response that is all but certain has no digits of precision
            gained = np.maximum(1 / variance - 1 / v, least)
            change = np.array([gained, gained * mean + (mean - m) / v]) - now
            if np.abs(change * variance).max(initial=0) < 1e-6:
                return z, s, (mass - stats.norm.logpdf(z[moves], m, spread[moves] ** 0.5)).sum()
            now += 0.6 * change
            z[moves], s[moves] = now[1] / now[0], 1 / now[0]
        raise AssertionError("EP did not settle.")

    def log_likelihood(self):
        z, s, value = self.pseudo_observations()
        matrix, residual = self.matrix + np.diag(s), z - self.mean
        value -= residual @ np.linalg.solve(matrix, residual) / 2
        value -= np.linalg.slogdet(2 * np.pi * matrix)[1] / 2
        if self.power is not None:
            value += (self.power - 1) * np.log(self.y[self.given("censored", 0) == 0]).sum()
        if self.case.get("reml"):
            information = self.design.T @ np.linalg.solve(matrix, self.design)
            value -= np.linalg.slogdet(information / (2 * np.pi))[1] / 2
        return value

    def coefficient_errors(self):
        matrix = self.matrix + np.diag(self.pseudo_observations()[1])
        return np.diag(np.linalg.inv(self.design.T @ np.linalg.solve(matrix, self.design))) ** 0.5

    def on_the_link(self):
        """The means and variances of new observations, shaped as by ``Case.predict``."""
        (z, s, _), case = self.pseudo_observations(), self.case
        rows, columns = np.nonzero(np.ones((len(case.new), case.y.shape[1])))
        new, matrix = (case.new[rows], columns), self.matrix + np.diag(s)
        groups, design = (
            (case.new_groups, rows, columns),
            self.design_of(case.new_covariates, rows, columns),
        )
        cross = self.field(self.cells, new) + self.effects(self.groups, groups)
        prior = self.field(new, new) + self.effects(groups, groups)
        weights = np.linalg.solve(matrix, cross)
        mean = design @ np.ravel(self.params["beta"]) + weights.T @ (z - self.mean)
        left = design - weights.T @ self.design
        information = self.design.T @ np.linalg.solve(matrix, self.design)
        variance = np.diag(prior - weights.T @ cross + left @ np.linalg.solve(information, left.T))
        found = np.reshape([mean, variance], (2, len(case.new), -1))
        return found[0], found[1] + self.params["nugget"]

    def mean_of_y(self):
        """The median under a negative power."""
        mean, variance = self.on_the_link()
        if self.power is not None and self.power < 0:
            return inv_boxcox(mean, self.power)
        f = mean[..., None] + np.sqrt(variance)[..., None] * STEPS
        if self.family:
            return (expit if self.family == "binomial" else np.exp)(f) @ WEIGHTS
        return (f if self.power is None else np.nan_to_num(inv_boxcox(f, self.power))) @ WEIGHTS
