"""The ways in which a fit is computed, each with thresholds so low that small data take it."""

import contextlib
from dataclasses import dataclass, field
from unittest import mock

from gp._engine.prediction.cell_neighborhoods import CellNeighborhoods
from gp._engine.prediction.partition_neighborhoods import PartitionNeighborhoods
from gp._engine.solvers import whitener
from gp._engine.solvers.iterative import Iterations
from gp._engine.solvers.strips import Strips
from gp._engine.solvers.tree import Tree
from gp._engine.solvers.whole import Whole
from gp._engine.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Path:
    """At given parameters, a log-likelihood is right within ``gap``, and predictions within this
    ``share`` of their deviations. A search ends within ``slack`` of the highest log-likelihood.
    Each prediction builds the class ``sign``."""

    sign: type
    thresholds: dict = field(default_factory=dict)
    neighbors: int | None = None
    gap: float = 0.0
    share: float = 0.0
    slack: float = 0.0

    @contextlib.contextmanager
    def taken(self, must_act=True):
        defaults = vars(type(THRESHOLDS)())
        spy = mock.patch.object(
            self.sign, "__init__", autospec=True, side_effect=self.sign.__init__
        )
        with mock.patch.dict(vars(THRESHOLDS), defaults | self.thresholds), spy as built:
            try:
                whitener._blocks_and_knots.cache_clear()
                yield
            finally:
                whitener._blocks_and_knots.cache_clear()
        assert built.called or not must_act, f"No {self.sign.__name__} was used."


_LARGE = {"whole_matrix": 10, "cover_width": 24, "pilots": 20}
_LARGE |= {"strip_height": 16, "solved_columns": 16}
_NO_ROOM = {"memory_share": 0, "whitener_neighbors": 4, "whitener_knots": 8, "first_block": 36}
_TREE = {"memory_share": 0.45, "tree_sites": 10, "tree_entries": 0, "leaf": 3}
_ON_BLOCKS = {"first_block": 36, "exact_multiple": 1}
_AS_A_TABLE = {"many_inputs": 2, "wide_neighborhood": 12}
_NEAR = {"gap": 3, "share": 0.3, "slack": 0.6}
PATHS = {
    "whole": Path(Whole),
    "strips": Path(Strips, _LARGE, slack=0.1),
    "iterations": Path(Iterations, _LARGE | _NO_ROOM, gap=1, share=2e-3, slack=0.2),
    "tree": Path(Tree, _LARGE | _NO_ROOM | _TREE, gap=1, share=0.02, slack=0.2),
    # A row is given half of the others, and a new point three quarters. Counts also get knots.
    "blocks": Path(CellNeighborhoods, _ON_BLOCKS | {"neighborhood": 6, "pilots": 20}, 4, **_NEAR),
    "knots": Path(PartitionNeighborhoods, _ON_BLOCKS | _AS_A_TABLE, 1, **_NEAR),
}
