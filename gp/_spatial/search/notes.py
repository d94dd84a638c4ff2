"""Lines for a fit's summary, which say how its numbers were made."""

from ..._engine.sites.blocks import USUAL_NEIGHBORS, widest_block
from ..model.problem import Problem

ON_BLOCKS = (
    f"No exact fit is practical at this size, so this is the fit of neighbors={USUAL_NEIGHBORS}. A "
    "larger number is more accurate"
)
MEAN_OF_NO_FIELD = "beta, its errors and its tests are those of the model with no field"
# The tests follow this line. They are made when a summary first needs them.
FACTOR_TESTS = "Tests that a factor's levels are alike:"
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


def comparisons(problem: Problem, converged: bool) -> list[str]:
    """Return any caveat on comparing fits, and the heading of any tests."""
    has_factors = any(column.is_a_factor for column in problem.data.covariate_columns)
    has_tests = has_factors and converged and not problem.holds("beta")
    return [_REML_CAVEAT] * problem.options.reml + [FACTOR_TESTS] * has_tests
