"""One rank of a distributed fit, run by test_distributed.py."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError

import gp
from gp._engine.likelihood.block_sums import BlockLikelihood
from gp._optimize import minimize
from tests.fitting.common import flat, simulate

# A group whose backend reads "undefined", and one that serves no CPU tensors. They also fit a
# table and counts, both with random intercepts.
GROUPS = {"bare": (), "no_cpu": ("cuda:gloo",)}


def fit(fault="none", rank=0, **options):
    x, y, covariate = simulate(n=450)
    if fault == "bare":  # with so many inputs the blocks have knots
        x = np.hstack([x, np.random.default_rng(0).random((450, 3))])
    if fault == "no_cpu":
        x, y, covariate = x[:200], np.exp(y[:200, 0] / 2 - 2).round(), covariate[:200]
        options |= {"family": "poisson", "nugget": False, "nu": 1.0}
    if fault in GROUPS:
        options["groups"] = np.arange(len(x)) % 5
        y = (y.T + options["groups"] % 2).T
    result = gp.fit_matern(
        x,
        y + rank * (fault == "data"),
        covariates=covariate,
        neighbors=4 if fault in GROUPS else 12,
        **options,
    )
    return [result.iterations, result.log_likelihood, *flat(result.params), *flat(result.stderr)]


def inject(fault):
    """At the first trial step on the full likelihood."""
    sums, derivatives, hessians = BlockLikelihood.sums, BlockLikelihood.derivatives, []

    def counted(self, covariance, mix, *rest):
        hessians.extend([] if mix is None else [mix])
        return derivatives(self, covariance, mix, *rest)

    def faulty(self, covariance):
        if len(hessians) == 1:
            hessians.append(None)
            if fault == "death":
                os._exit(1)
            raise NotPSDError
        return sums(self, covariance)

    BlockLikelihood.sums, BlockLikelihood.derivatives = faulty, counted


def drift():
    """A rank whose own arithmetic would stop any search at its first step."""
    minimize._remaining_gain = lambda *at: 0.0


if __name__ == "__main__":
    fault, folder, rank = sys.argv[1], Path(sys.argv[2]), int(os.environ["RANK"])
    if rank == 1 and fault in ("death", "factorisation"):
        inject(fault)
    if rank == 1 and fault == "drift":
        drift()
    if fault in GROUPS:
        torch.distributed.init_process_group(*GROUPS[fault])
    (folder / f"{rank}.json").write_text(json.dumps(fit(fault, rank, distributed=True)))
    if fault in GROUPS:  # gloo's threads can abort an interpreter that exits while they live
        torch.distributed.destroy_process_group()
