"""Write the table of ``torch_besselk._tables.expansion``, whose notation this uses.

    python -m tools.expansion_table

It takes a few minutes. All is done by mpmath at high precision, and rounded only at the end.
"""

import mpmath
import torch
from mpmath import mpf

from torch_besselk._tables.expansion import LAST_CELL, NEAR, TABLE_FILE, TERMS

# The normal equations lose half their digits, and the series cancels by over a hundred.
DIGITS, SERIES_DIGITS = 120, 250
# Beyond the last t, M / f is below this. Up to it, P is right to 1%, or M to rounding.
NEGLIGIBLE, TAIL_ERROR = mpf("1e-21"), mpf("0.01")
FAR_NODES = 48


def chebyshev_nodes(count, low, high):
    angles = (mpmath.pi * (k + mpf(0.5)) / count for k in range(count))
    return [low + (high - low) * (1 - mpmath.cos(angle)) / 2 for angle in angles]


def fitting_matrix(nodes, terms, weights=None):
    """The matrix from values at the nodes to a polynomial's coefficients, by least squares."""
    design = mpmath.matrix([[node**k for k in range(terms)] for node in nodes])
    weighted = design.T * mpmath.diag([w**2 for w in weights or [1] * len(nodes)])
    return mpmath.inverse(weighted * design) * weighted


def order(n, mu):
    return n + mu if n < LAST_CELL else (LAST_CELL - mpf(0.5)) / (mu + mpf(0.5))


def series(nu, y):
    """R and S, for which M = R + S y^nu at any order that is not whole."""
    w = (1 + nu) * y
    regular, other = (mpmath.hyp0f1(1 + each, w, force_series=True) for each in (-nu, nu))
    return regular, -mpmath.gamma(1 - nu) / mpmath.gamma(1 + nu) * (1 + nu) ** nu * other


def scaled_correlation(nu, t):
    """M / f, which is analytic at nu = 0."""
    with mpmath.workdps(SERIES_DIGITS):
        regular, singular = series(nu, mpmath.exp(t))
        return (regular + singular * mpmath.exp(nu * t)) * (1 + nu) / nu


def near_parts(n, nu, y):
    """(A - min(n, 1)) / f, and B / f. The last cell leaves out the terms that have poles, which are
    negligible."""
    f = nu / (1 + nu)
    if n == LAST_CELL:
        w, powers = (1 + nu) * y, range(1, n - 2)
        return sum(w**k / (mpmath.factorial(k) * mpmath.rf(1 - nu, k)) for k in powers) / f, 0
    regular, singular = series(nu, y)
    return (regular + singular * y**n - min(n, 1)) / f, (nu - n) * singular * y**n / f


def cell(n, dtype):
    """One cell of the table, as rows for the powers of mu, from the highest."""
    terms, roughest = TERMS[dtype], max(n - mpf(0.5), mpf("1e-9"))
    last_t = next(
        k / 8 for k in range(32, 99) if scaled_correlation(roughest, mpf(k) / 8) < NEGLIGIBLE
    )
    ts = chebyshev_nodes(FAR_NODES, mpmath.log(NEAR), last_t)
    floor = torch.finfo(dtype).eps / TAIL_ERROR
    fit_far = fitting_matrix(ts, terms.far, [scaled_correlation(roughest, t) + floor for t in ts])
    # A(0) and the first zeros of B are exact, so that M_q has relative accuracy as q goes to 0.
    zeros = min(n, 2)
    ys, others = (chebyshev_nodes(terms.near - k, 0, NEAR) for k in (1, zeros))
    fit_a, fit_b = fitting_matrix(ys, len(ys)), fitting_matrix(others, len(others))
    mus, rows = chebyshev_nodes(terms.in_order, -mpf(0.5), mpf(0.5)), []
    for mu in mus:
        nu = order(n, mu)
        first = near_parts(n, nu, mpf(0))[0]
        a = fit_a * mpmath.matrix([(near_parts(n, nu, y)[0] - first) / y for y in ys])
        b = fit_b * mpmath.matrix([near_parts(n, nu, y)[1] / y**zeros for y in others])
        p = fit_far * mpmath.matrix([mpmath.log(scaled_correlation(nu, t)) for t in ts])
        rows.append([last_t, first, *a, *[0] * zeros, *b, *p])
    found = fitting_matrix(mus, len(mus)) * mpmath.matrix(rows)
    # What should be 0 would otherwise be subnormal in float32, which is slow.
    return [[float(mpmath.chop(entry, 1e-30)) for entry in row] for row in found.tolist()[::-1]]


if __name__ == "__main__":
    mpmath.mp.dps = DIGITS
    cells = range(LAST_CELL + 1)
    tables = {str(t): torch.tensor([cell(n, t) for n in cells], dtype=t) for t in TERMS}
    torch.save(tables, TABLE_FILE)
