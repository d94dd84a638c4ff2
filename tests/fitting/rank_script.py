"""One rank of a distributed fit, run by test_distributed.py."""

import json
import os
import sys
from pathlib import Path

from linear_operator.utils.errors import NotPSDError

import gp
from gp._engine.vecchia import Vecchia
from tests.fitting.common import flat, simulate


def fit(fault="none", rank=0, **options):
    x, y, covariate = simulate(n=450)
    result = gp.fit_matern(
        x, y + rank * (fault == "data"), covariates=covariate, neighbors=12, **options
    )
    return [result.iterations, result.log_likelihood, *flat(result.params), *flat(result.stderr)]


def inject(fault):
    """At the first trial step on the full likelihood."""
    add_sets, passes = Vecchia._add_sets, []

    def faulty(self, total, sets, point):
        passes.append(total.order)
        if passes.count(2) == 2 and total.order == 2:
            if fault == "death":
                os._exit(1)
            raise NotPSDError
        add_sets(self, total, sets, point)

    Vecchia._add_sets = faulty


if __name__ == "__main__":
    fault, folder, rank = sys.argv[1], Path(sys.argv[2]), int(os.environ["RANK"])
    if rank == 1 and fault in ("death", "factorisation"):
        inject(fault)
    (folder / f"{rank}.json").write_text(json.dumps(fit(fault, rank, distributed=True)))
