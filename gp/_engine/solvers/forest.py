"""Boxes and their interpolations, kept for the next covariance at the same places."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..._device import float64_device
from .boxes import Boxes
from .interpolation import Interpolation

# Besides the latest, trees are kept while they have at most this many rows in all: about 400 MB.
_KEPT_ROWS = 2**18


@dataclass
class Grove:
    """Some ``boxes``, with their latest interpolations. In a search, whose values are compared, an
    order that was raised ``stays_raised``. Otherwise nothing that is kept changes a result."""

    boxes: Boxes
    stays_raised: bool = False
    _built: list[Interpolation] = field(default_factory=list)

    @property
    def least_order(self) -> int:
        return self._built[-1].order if self._built and self.stays_raised else 0

    def interpolation(self, order: int, example: Tensor) -> Interpolation:
        if (found := next((each for each in self._built if each.order == order), None)) is None:
            # A step whose first order fails its check will try both again.
            self._built = [] if self.stays_raised else self._built[-1:]
            with torch.inference_mode(False):  # its indices may later be saved for a backward pass
                self._built.append(found := Interpolation(self.boxes, order, example))
        return found


class Forest:
    def __init__(self, stays_raised: bool = False) -> None:
        self._stays_raised, self._lock = stays_raised, threading.Lock()
        self._groves: dict[tuple[object, ...], Grove] = {}
        self.serves_float32 = True

    def give_up_float32(self) -> None:
        """After a failed check, a search frees those trees and tries them no more."""
        if self._stays_raised:
            self.serves_float32 = False
            self._groves = {k: each for k, each in self._groves.items() if torch.float32 not in k}

    def grove(self, factors: Sequence[np.ndarray], example: Tensor) -> Grove:
        """That of some ``factors``, for work in the type and on the device of ``example``."""
        key = (example.device, example.dtype, *((f.shape, f.tobytes()) for f in factors))
        with self._lock, torch.inference_mode(False):
            if (found := self._groves.pop(key, None)) is None:
                device = float64_device(example.device)
                boxes = Boxes([torch.tensor(factor, device=device) for factor in factors])
                found = Grove(boxes, self._stays_raised)
            while not self._stays_raised and self._rows > _KEPT_ROWS:
                del self._groves[next(iter(self._groves))]
            self._groves[key] = found
        return found

    @property
    def _rows(self) -> int:
        return sum(len(grove.boxes.points) for grove in self._groves.values())
