"""Anderson's acceleration of a damped fixed-point iteration, x <- x + damping change(x).

Of the latest few points, it takes the combination whose change is least, and steps on from there.
"""

from collections.abc import Callable

import numpy as np

# Undamped, responses that all move at once overshoot together.
_DAMPING, _LEAST_DAMPING = 0.7, 0.1
# More points than this seldom save a step.
_MEMORY = 6
# Where the change grows this many times over its least, the map is far from linear.
_SETBACK = 2.0
# Directions that the points span less than this well would magnify that.
_SPANNED = 1e-6


class Anderson:
    def __init__(self) -> None:
        self.damping, self._least = _DAMPING, np.inf
        self._points: list[np.ndarray] = []
        self._changes: list[np.ndarray] = []

    def step(
        self, point: np.ndarray, change: np.ndarray, felt: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """``felt`` is linear, and makes a change, or a stack of them, a vector of even scale."""
        size = float(np.linalg.norm(felt(change)))
        if size > _SETBACK * self._least:
            self._points, self._changes, self._least = [], [], size
            self.damping = max(_LEAST_DAMPING, self.damping * _DAMPING)
        self._least = min(self._least, size)
        self._points = [*self._points[1 - _MEMORY :], point]
        self._changes = [*self._changes[1 - _MEMORY :], change]
        moves, bends = np.diff(self._points, axis=0), np.diff(self._changes, axis=0)
        shares = np.linalg.lstsq(felt(bends).T, felt(change), rcond=_SPANNED)[0]
        return point + self.damping * change - np.tensordot(shares, moves + self.damping * bends, 1)
