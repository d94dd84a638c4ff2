"""A nugget of 0, a perfect correlation and a singular correlation matrix are no bounds of a joint
search, which can only approach them. They are bounds of the model."""

import numpy as np

from ..._engine.covariances.coupling import Coupling
from ..._engine.covariances.parameters import Parameters
from ..._listing import listing
from ..model.parameter_names import by_stem, covariance_labels, in_data_units
from ..model.problem import Problem
from ..model.shapes import MATRICES, entry_name

# As near as a search comes: a correlation's size, a nugget's share of the variance, and the least
# eigenvalue of a correlation matrix.
PERFECT, _NO_NUGGET, _SINGULAR = 0.999, 1e-6, 1e-4


def joint_bounds(
    problem: Problem, state: Parameters, vague: list[str]
) -> tuple[list[str], list[str]]:
    """The names on a bound, and messages. A singular matrix explains its ``vague`` entries."""
    labels = [b for b in covariance_labels(problem) if b.name not in problem.options.fixed]
    values = in_data_units(problem, state)[0]
    by_label = dict(zip(covariance_labels(problem), values, strict=True))
    shares = Coupling.of(state).noise ** 2
    silent = [b for b in labels if b.stem == "nugget" and shares[b.component] < _NO_NUGGET]
    moot = {
        entry_name("nugget_correlation", *sorted((b.component or 0, v)))
        for b in silent
        for v in range(problem.fields)
    }
    perfect = [b for b in labels if b.stem in MATRICES and abs(by_label[b]) > PERFECT]
    names = [b.name for b in silent + perfect if b.name not in moot]
    messages = [
        f"{listing(names)} ran to a bound, which is 0 for a nugget and 1 or -1 for a "
        "correlation. The other errors are those with it fixed there."
    ] * bool(names)
    names += [b.name for b in labels if b.name in moot]
    params = by_stem(problem, np.append(values, problem.held("beta")))
    is_noisy = ~np.isin(np.arange(problem.fields), [b.component or 0 for b in silent])
    for stem, kept in zip(MATRICES, (np.full(problem.fields, True), is_noisy), strict=True):
        own = [b for b in labels if b.stem == stem and b.name not in moot]
        if not own or set(own) & set(perfect):
            continue
        if np.linalg.eigvalsh(params[stem][np.ix_(kept, kept)])[0] < _SINGULAR:
            names += [b.name for b in own if b.name in vague]
            messages.append(
                f"The matrix {stem} is singular, which is its bound: one variable's part is a "
                "combination of the others'. The errors are those with it kept singular."
            )
    return names, messages
