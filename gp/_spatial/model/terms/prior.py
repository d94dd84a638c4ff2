"""The weak priors under which parameters are uncertain. No estimate depends on them.

A coordinate of the search, which is a logarithm for a variance's ratio, a range or an order, is

    t = centre + width sinh(tails u) / tails,

for a standard normal score u (Jones and Pewsey, 2009). Its tails are heavy, so that data can show
an idle input or a nugget of 1e-12. Priors describe standardised data, and so know no units.
"""

import math
from typing import Any, NamedTuple

import numpy as np

# These tails are a normal's, to a thousandth, over any scores that occur.
NORMAL_TAILS = 1e-3


class Prior(NamedTuple):
    """Each field is one number, or one for each coordinate. If it ``is_asinh``, the coordinate is
    asinh(exp(t / 2)), where t is the logarithm of a variance's ratio."""

    centre: Any
    width: Any
    tails: Any
    is_asinh: Any = False

    def coordinates(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates that have these scores, and their derivatives in them."""
        t = self.centre + self.width * np.sinh(self.tails * scores) / self.tails
        slopes, root = self.width * np.cosh(self.tails * scores), np.exp(self.is_asinh * t / 2)
        shares = np.where(self.is_asinh, root / (2 * np.hypot(1, root)), 1)
        return np.where(self.is_asinh, np.arcsinh(root), t), shares * slopes

    def scores(self, coordinates: np.ndarray) -> np.ndarray:
        sizes = coordinates.clip(1e-10, 20)  # ratios from 1e-20 to 1e17
        t = np.where(self.is_asinh, 2 * np.log(np.sinh(sizes)), coordinates)
        return np.arcsinh(self.tails * (t - self.centre) / self.width) / self.tails


# The central 95% of each is given beside it. They were chosen on simulated fields of 30 and 60
# sites, where the coverage of observations hardly depends on them.
VARIANCE = Prior(0.0, 1.6, 1.1)  # 0.002 to 500 times the largest field's, or the data's
NUGGET = VARIANCE._replace(centre=math.log(0.1))  # 0.0002 to 50 times the largest field's variance
LENGTH = Prior(math.log(0.7), 0.9, 0.9)  # 0.04 to 12 times the sites' root mean square distance
ORDER = Prior(math.log(1.2), 0.65, 1.1)  # 0.1 to 15
# Under counts and amounts, published surveys have orders near 0.4, and the data show little of it.
HIDDEN_ORDER = ORDER._replace(centre=math.log(0.7))  # 0.06 to 9
PLAIN = Prior(0.0, 1.0, 0.5)  # -2.3 to 2.3
ANGLE = Prior(0.0, 0.6, NORMAL_TAILS)  # the angle of a correlation from -0.92 to 0.92
