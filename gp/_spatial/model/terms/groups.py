"""Random intercepts and slopes: an independent normal effect for each level of each grouping."""

import numpy as np

from ...._engine.covariances.effects import Effects
from ...._engine.covariances.parameters import Parameters
from ...reading.dataset import Data
from ..options import Options
from ..standardised import Standardised
from .parameter import AxisLabels, Entry, Index
from .scaled import Deviation
from .term import Term

# Together, the groupings start with this share of the field's variance.
_STARTING_SHARE = 0.3


class GroupSigma(Deviation):
    """The standard deviation of each grouping's effects. The state's are for scaled loadings."""

    needs_a_field = False

    def __init__(self, data: Data, options: Options) -> None:
        count = len(data.groupings)
        super().__init__(data, options, "group_sigma", _STARTING_SHARE / count, (count,))

    def units(self, standard: Standardised, of_sigma: np.ndarray) -> np.ndarray:
        return of_sigma[0] / np.array([each.scale or 1.0 for each in self.data.groupings])

    def axis_labels(self) -> AxisLabels:
        labels = [each.label for each in self.data.groupings]
        return [labels if all(isinstance(label, str) for label in labels) else None]

    def bound_message(self, standard: Standardised, state: Parameters, entry: Entry) -> str | None:
        if state.vector()[entry.place]:
            return (
                f"{entry.name} ran to its bound, far above the field's sigma, which distorts the "
                "other estimates. Pass those labels as a categorical covariate instead."
            )
        return (
            f"The data do not need {self.note(self.indices[entry.name])}, so {entry.name} is on "
            "its bound, 0, and has no standard error. The others are those of the model without "
            "them."
        )

    def column(self, index: Index) -> str:
        return str(self.data.groupings[index[0]].label)

    def note(self, index: Index) -> str:
        grouping = self.data.groupings[index[0]]
        return f"{len(grouping.levels):,} {grouping.title}"


class RandomEffects(Term):
    def __init__(self, data: Data, options: Options) -> None:
        self.parameters = [GroupSigma(data, options)]
        self.levels = tuple(len(each.levels) for each in data.groupings)

    @classmethod
    def applies(cls, data: Data, options: Options) -> bool:
        return bool(data.groupings)

    def covariance(self, standard: Standardised, state: Parameters, wanted: Parameters) -> Effects:
        return Effects(state, wanted, self.parameters[0].name, self.levels)

    def check(self, data: Data, options: Options) -> None:
        """Refuse groupings whose variance the data cannot give, unless it is held."""
        for grouping, name in zip(data.groupings, self.parameters[0].indices, strict=True):
            if name in options.fixed:
                continue
            where = f"Column {grouping.label!r} of groups"
            if len(grouping.levels) == 1:
                raise ValueError(
                    f"{where} has only one level, {grouping.levels[0]!r}, which cannot give a "
                    "variance. Drop it."
                )
            is_noise = len(grouping.levels) == data.fitted_rows.sum() and grouping.scale is None
            if is_noise and not any(value == 0 for value in options.held("nugget")):
                raise ValueError(
                    f"{where} has a level for each row, so its effects are the nugget. Drop it."
                )
