"""Anderson's (1965) acceleration of a damped fixed-point iteration, x <- x + damping change(x).

Of the latest few points, it takes the combination whose change is least, and steps on from there.
"""

from collections.abc import Callable

import numpy as np

# Without damping, entries that all move at once overshoot together.
_DAMPING, _LEAST_DAMPING = 0.7, 0.1
# More points than this seldom save a step.
_MEMORY = 6
# Where the change grows this many times over its least, the map is far from linear.
_SETBACK = 2.0
# Directions that the points span less than this well would magnify its nonlinearity.
_SPANNED = 1e-6


class Anderson:
    def __init__(self) -> None:
        self.damping, self._least = _DAMPING, np.inf
        self._points: list[np.ndarray] = []
        self._changes: list[np.ndarray] = []

    def step(
        self, point: np.ndarray, change: np.ndarray, rescale: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The next point. The linear ``rescale`` gives a change, or a stack, an even scale."""
        size = float(np.linalg.norm(rescale(change)))
        if size > _SETBACK * self._least:
            self._points, self._changes, self._least = [], [], size
            self.damping = max(_LEAST_DAMPING, self.damping * _DAMPING)
        self._least = min(self._least, size)
        self._points = [*self._points[1 - _MEMORY :], point]
        self._changes = [*self._changes[1 - _MEMORY :], change]
        dx, dc = np.diff(self._points, axis=0), np.diff(self._changes, axis=0)
        shares = np.linalg.lstsq(rescale(dc).T, rescale(change), rcond=_SPANNED)[0]
        return point + self.damping * change - np.tensordot(shares, dx + self.damping * dc, 1)
