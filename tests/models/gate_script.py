"""Prints the bits of a stock model's results: before gp is imported, after our first kernel is
built, and in a thread while another is inside a model of ours. test_gate.py runs it."""

import hashlib
import pickle
import sys
import threading

import gpytorch
import torch

from tests.models.shapes import SHAPES, Shaped, made

x = torch.rand(60, 2, generator=torch.Generator().manual_seed(0))
y = x.sum(1).sin()


def stock_results():
    found = hashlib.sha256()
    for name in ("scaled", "product of sums", "prod", "multitask", "independent"):
        model = made(SHAPES[name], gpytorch.kernels.MaternKernel, x, y, 0.1)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        prior = model(*model.train_inputs)
        loss = mll(prior, model.train_targets)
        loss.backward()
        with gpytorch.settings.fast_pred_var():
            posterior = model.eval()(x[:25] / 2)
        moments = posterior.mean, posterior.variance, posterior.sample(), prior.sample()
        for tensor in (loss, *(p.grad for p in model.parameters()), *moments):
            found.update(tensor.detach().numpy().tobytes())
    print(found.hexdigest())


def from_another_thread(self, points):
    thread = threading.Thread(target=stock_results)
    thread.start()
    thread.join()
    return self.k(points)


with gpytorch.settings.max_cholesky_size(10):
    stock_results()
    method = gpytorch.models.ExactGP.__call__
    import gp

    assert gpytorch.models.ExactGP.__call__ is method
    with open(sys.argv[1], "rb") as file:
        kernel = pickle.load(file).float()
    assert isinstance(kernel, gp.LearnableMaternKernel)
    assert gpytorch.models.ExactGP.__call__ is not method
    stock_results()
    Shaped(x, y, from_another_thread, k=kernel).eval()(x[:2] / 2)
