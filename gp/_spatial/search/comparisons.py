"""What a fit says about the choice of covariates: a Wald test of each factor.

For a factor's coefficients b with the covariance C, the statistic is b^T C^-1 b. If its levels are
alike, that is chi-squared, with a degree of freedom for each coefficient.
"""

import numpy as np
from scipy.special import chdtrc

from ..model.problem import Problem

_REML_CAVEAT = (
    "Under REML, the log-likelihood and the AIC compare only fits with the same covariates. To "
    "choose among covariates, pass reml=False"
)


def comparisons(problem: Problem, beta: np.ndarray, covariance: np.ndarray) -> list[str]:
    """Lines for the summary."""
    lines, first, data = [], 0, problem.data
    for variable in [f" for {label}" for label in data.y_labels] if problem.is_joint else [""]:
        first += problem.intercept
        for column in data.covariate_columns:
            own, first = np.arange(first, first + len(column.terms)), first + len(column.terms)
            if column.kind not in ("levels", "boolean"):
                continue
            # Without a baseline, each level is compared with the first.
            contrasts = np.eye(len(own))
            if column.kind == "levels" and not column.baseline:
                contrasts = contrasts[1:] - contrasts[0]
            matrix = contrasts @ covariance[np.ix_(own, own)] @ contrasts.T
            if matrix.size and np.isfinite(matrix).all():
                effects = contrasts @ beta[own]
                statistic, count = effects @ np.linalg.solve(matrix, effects), len(effects)
                lines.append(
                    f"  {column.label}{variable}: chi-squared {statistic:.4g} on {count} df, "
                    f"p = {chdtrc(count, statistic):.2g}"
                )
    heading = ["Wald tests that a factor's levels are alike:"] * bool(lines)
    return [_REML_CAVEAT] * problem.options.reml + heading + lines
