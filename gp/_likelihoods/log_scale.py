"""A marginal likelihood in the coordinates that a search works in."""

from collections.abc import Callable

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.special import expit
from torch import Tensor

from .derivatives import gradient_of
from .exact import ExactMarginalLikelihood
from .hessian_check import WRONG_HESSIAN
from .private.second_order import NoSecondDerivative

# A value that starts on its bound is moved in by this share of the bound, to get a logarithm.
_INSET = 1e-12
# The step of the differences that judge convergence where there is no Hessian. Their error, about
# its square, is far below what that test of convergence turns on.
_STEP = 1e-4
_NOT_FINITE = (
    "The Hessian holds NaN or inf, so there are no standard errors. The likely cause is a distance "
    "or a root with no second derivative at zero. Fit with method='bfgs', which needs none."
)


class LogScale:
    """``mll.nll`` in float64, over the logarithm or logit of each parameter's place in its range.

    A likelihood is far nearer to quadratic there than on GPyTorch's softplus scale. If the
    search ``needs_curvature``, a model without a Hessian is refused; otherwise ``flaw`` says so.
    """

    def __init__(self, mll: ExactMarginalLikelihood, needs_curvature: bool) -> None:
        self._mll, self._needs_curvature = mll, needs_curvature
        self.flaw: str | None = None
        self._latest: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self.start = mll._trainable().vector(raw=False, dtype=torch.float64)
        self._low, self._high = (np.array(side) for side in mll._trainable().bounds())
        self._has_low, self._has_high = np.isfinite(self._low), np.isfinite(self._high)
        self.bounded = self._has_low | self._has_high
        # e^230 is 1e100, whose square is still finite.
        self.upper = np.where(self.bounded, 230.0, np.inf)
        self.lower = -self.upper

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        def log_gap(gap: np.ndarray, exists: np.ndarray) -> np.ndarray:
            return np.log(np.where(exists, np.maximum(gap, _INSET * np.abs(theta) + 1e-100), 1))

        z = log_gap(theta - self._low, self._has_low) - log_gap(self._high - theta, self._has_high)
        return np.where(self.bounded, z, theta)

    def natural(self, z: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """theta, its derivative in z, and its second derivative over its first."""
        both = self._has_low & self._has_high
        cases = [both, self._has_low, self._has_high]
        width, share = np.where(both, self._high - self._low, 0), expit(z)
        growth = np.exp(np.where(self.bounded, z, 0))
        theta = np.select(
            cases, [self._low + width * share, self._low + growth, self._high - 1 / growth], z
        )
        jacobian = np.select(cases, [width * share * expit(-z), growth, 1 / growth], 1)
        ratio = np.select(cases, [1 - 2 * share, 1, -1], 0)
        return self.start.new_tensor(np.clip(theta, self._low, self._high)), jacobian, ratio

    def value(self, z: np.ndarray) -> float:
        """The nll at z. Its gradient is cached too, since most values are followed by one."""
        with torch.inference_mode(False), torch.enable_grad():
            theta = self.natural(z)[0].requires_grad_()
            value = self._mll.nll(theta)
            self._latest["gradient"] = z.copy(), gradient_of(value, theta).cpu().numpy()
        return value.item()

    def forget(self) -> None:
        """Drop the cached derivatives, after the likelihood has changed."""
        self._latest.clear()

    def natural_derivative(self, name: str, z: np.ndarray) -> np.ndarray:
        """``mll.gradient``, ``mll.hessian`` or ``mll.fisher``; the latest of each is kept."""
        derivative = getattr(self._mll, name)
        return self._cached(name, z, lambda: derivative(self.natural(z)[0]).cpu().numpy())

    def _cached(self, name: str, z: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if name not in self._latest or not np.array_equal(self._latest[name][0], z):
            self._latest[name] = z.copy(), compute()
        return self._latest[name][1]

    def gradient(self, z: np.ndarray) -> np.ndarray:
        return self.natural_derivative("gradient", z) * self.natural(z)[1]

    def curvature(self, z: np.ndarray, expected: bool) -> np.ndarray:
        name = "fisher" if expected else "hessian"
        _, jacobian, ratio = self.natural(z)
        self.flaw = self._flaw_of(name, z)
        if self.flaw and not self._needs_curvature:
            return self._cached("differences", z, lambda: self._differences(z))
        matrix = self.natural_derivative(name, z) * np.outer(jacobian, jacobian)
        # Near a bound the information vanishes, and the map's own curvature is all that is left.
        map_term = self.gradient(z) * ratio
        return matrix + np.diag(np.maximum(map_term, 0) if expected else map_term)

    def _flaw_of(self, name: str, z: np.ndarray) -> str | None:
        try:
            matrix = self.natural_derivative(name, z)
        except NoSecondDerivative as error:
            if self._needs_curvature:
                raise
            return f"There are no standard errors. {error}"
        if self._mll._hessian_is_wrong:
            return WRONG_HESSIAN
        if np.isfinite(self.gradient(z)).all() and not np.isfinite(matrix).all():
            return _NOT_FINITE
        return None

    def _differences(self, z: np.ndarray) -> np.ndarray:
        """The Hessian by central differences. It judges convergence, and is never reported."""
        steps = _STEP * np.eye(len(z))
        try:
            rows = np.array([self.gradient(z + h) - self.gradient(z - h) for h in steps])
        except NotPSDError:
            return np.full_like(steps, np.nan)
        return (rows + rows.T) / (4 * _STEP)

    def at_bound(self, z: np.ndarray) -> np.ndarray:
        """Whether each parameter's optimum lies at a bound."""
        return self._map_curvature(z) > 0

    def held_near_bound(self, z: np.ndarray) -> np.ndarray:
        """The direction, 1 or -1, in which each z should leave its bound, where the likelihood
        rises that way but the map is too flat to show it. Elsewhere it is 0."""
        return np.where(self._map_curvature(z) < 0, -np.sign(self.gradient(z)), 0)

    def _map_curvature(self, z: np.ndarray) -> np.ndarray:
        """The map's curvature where it outweighs the likelihood's, and elsewhere 0."""
        map_term = self.gradient(z) * self.natural(z)[2]
        rest = np.diag(self.curvature(z, False)) - map_term
        return np.where(np.abs(map_term) > np.abs(rest) / 2, map_term, 0)

    def check_hessian(self, z: np.ndarray) -> None:
        """Check the Hessian again at z, since a wrong term may vanish where a search starts."""
        theta = self.natural(z)[0]
        hessian, gradient = (
            theta.new_tensor(self.natural_derivative(name, z)) for name in ("hessian", "gradient")
        )
        if self._mll._is_contradicted(hessian, gradient, theta, False):
            self._mll._hessian_verdict, self.flaw = (self._mll.names, True), WRONG_HESSIAN
