"""The Laplace approximation for a model with priors."""

import math
from dataclasses import dataclass

import torch
from torch.distributions import MultivariateNormal

from .._optimize.information import invert_information
from .fit import Fittable, as_likelihood
from .hessian_check import WRONG_HESSIAN

# A Newton step from the mode gains nothing. This much allows for a model trained by Adam, or
# stored in float32, and bounds the error that it adds to the log evidence.
_MAX_GAIN = 0.01


@dataclass(frozen=True)
class LaplaceApproximation:
    """A Gaussian approximation to the posterior of a model's parameters, from :func:`laplace`.

    :ivar names: The labels of the parameters, as in ``mll.names``.
    :ivar posterior: A ``torch.distributions.MultivariateNormal`` over them, on the natural scale.
    :ivar log_evidence: The log marginal likelihood, with the parameters integrated out.
    """

    names: list[str]
    posterior: MultivariateNormal
    log_evidence: float


def laplace(mll: Fittable) -> LaplaceApproximation:
    """Approximate a fitted model's posterior and evidence by Laplace's method (MacKay, 1992).

    A parameter with no prior counts as having density 1, so evidences are comparable only between
    models that share all such parameters.

    :param mll: A model at its posterior mode, or its marginal likelihood: call :func:`fit` first.
    :returns: A :class:`LaplaceApproximation`.
    :raises ValueError: If the model is not at an interior mode, or its Hessian is wrong.
    """
    mll = as_likelihood(mll)
    mode = mll._trainable().vector(raw=False, dtype=torch.float64)
    inverse = invert_information(mll.hessian(mode).cpu().numpy())
    if mll._hessian_is_wrong:
        raise ValueError(f"There is no Laplace approximation. {WRONG_HESSIAN}")
    gradient = mll.gradient(mode)
    if inverse is None or gradient @ mode.new_tensor(inverse) @ gradient / 2 > _MAX_GAIN:
        raise ValueError(
            "The model is not at an interior mode of its posterior. Call gp.fit(mll) first, and "
            "give a prior to, or fix, any parameter that ends on a bound."
        )
    covariance = mode.new_tensor((inverse + inverse.T) / 2)
    log_volume = (len(mode) * math.log(math.tau) + float(covariance.logdet())) / 2
    posterior = MultivariateNormal(mode, covariance)
    return LaplaceApproximation(mll.names, posterior, log_volume - float(mll.nll(mode)))
