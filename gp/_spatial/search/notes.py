"""Lines for a fit's summary: how its numbers were made, and a Wald test of each factor.

For a factor's coefficients b with the covariance C, the statistic is b^T C^-1 b. If its levels are
alike, that is chi-squared, with a degree of freedom for each coefficient.
"""

import numpy as np
from scipy.special import chdtrc

from ..._engine.sites.blocks import USUAL_NEIGHBORS, widest_block
from ..model.problem import Problem

ON_BLOCKS = (
    f"No exact fit is practical at this size, so this is the fit of neighbors={USUAL_NEIGHBORS}. A "
    "larger number is more accurate"
)
_REML_CAVEAT = (
    "Under REML, the log-likelihood and the AIC compare only fits with the same covariates. To "
    "choose among covariates, pass reml=False"
)


def about_the_method(problem: Problem, is_large: bool, error: float) -> list[str]:
    """``error`` is the Monte Carlo error of the log-likelihood."""
    options = problem.options
    if is_large:
        lines = ["Standard errors come from the Hessian, whose traces are estimated by probes"]
        if error:
            lines.append(f"The log-likelihood has a Monte Carlo error of {error:.2g}")
        return lines
    widest = widest_block(problem.n, options.neighbors, options.knots(options.neighbors))
    if options.many_inputs and widest < problem.n:
        return [
            "With so many inputs, nu may be several standard errors from the exact fit's. For "
            "that fit, of up to about 50,000 rows, leave out neighbors"
        ]
    return []


def comparisons(problem: Problem, beta: np.ndarray, covariance: np.ndarray) -> list[str]:
    """Return the Wald tests, and any caveat on comparing fits."""
    lines, first, data = [], 0, problem.data
    for label in data.y_labels[: problem.n_variables]:
        variable = f" for {label}" if problem.n_variables > 1 else ""
        first += problem.options.mean == "constant"
        for column in data.covariate_columns:
            terms, first = np.arange(first, first + len(column.terms)), first + len(column.terms)
            if column.kind not in ("levels", "boolean"):
                continue
            # Without a baseline, each level is compared with the first.
            contrasts = np.eye(len(terms))
            if column.kind == "levels" and not column.baseline:
                contrasts = contrasts[1:] - contrasts[0]
            matrix = contrasts @ covariance[np.ix_(terms, terms)] @ contrasts.T
            if matrix.size and np.isfinite(matrix).all():
                effects = contrasts @ beta[terms]
                statistic, count = effects @ np.linalg.solve(matrix, effects), len(effects)
                lines.append(
                    f"  {column.label}{variable}: chi-squared {statistic:.4g} on {count} df, "
                    f"p = {chdtrc(count, statistic):.2g}"
                )
    if lines:
        lines.insert(0, "Wald tests that a factor's levels are alike:")
    return [_REML_CAVEAT, *lines] if problem.options.reml else lines
