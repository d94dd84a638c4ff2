"""The sizes at which work takes another path. The laws lower them, to run each on small data."""

from dataclasses import dataclass


@dataclass
class Thresholds:
    # Up to this many sites, the exact Hessian's dozens of n x n matrices are cheap enough.
    whole_matrix: int = 3000
    # Up to this many, autograd through a factor costs less than a whitener and a few iterations.
    always_factorised: int = 1500
    # The same on an accelerator. That is 1e12 operations, which take it well under a second.
    factorised_on_accelerators: int = 10_000
    # A factor, or the tiles of K, may take this share of the memory. A result may hold two at once.
    memory_share: float = 0.45
    # A whitener costs as much as this many products of K with a column.
    whitener_cost: int = 1000
    # Its blocks are those of a Vecchia fit with so many neighbours. With few inputs, so many knots
    # mend the longest scales.
    whitener_neighbors: int = 30
    whitener_knots: int = 64
    # Beyond this many sites, a stationary covariance of few inputs is quickest on a tree.
    tree_sites: int = 5000
    # To build a tree and multiply once costs as much as so many entries for each of its rows.
    tree_entries: int = 1500
    # A leaf of a tree holds at most this many rows. Smaller ones have no fewer in their skeletons.
    leaf: int = 56
    # Products with strips of this height run near a processor's peak.
    strip_height: int = 1024
    # Solves with a large covariance take so many columns at a time, which bounds the copies.
    solved_columns: int = 512
    # Derivatives of a large matrix are taken on blocks this wide, which stay near the cache.
    cover_width: int = 1000
    # Beyond this many sites, the cubic cost of Vecchia's first block would show beside the others'.
    first_block: int = 768
    # From this many inputs, a block's nearest sites no longer screen the others. Places in space
    # and time have at most four.
    many_inputs: int = 5
    # Up to this many neighbourhoods, or blocks with knots, one factor of all the sites costs less.
    exact_multiple: int = 2
    # For each of ``neighbors`` + 2, the sites that a new point is kriged from: 384 for 30
    # neighbours, and with many inputs 3,008.
    neighborhood: int = 12
    wide_neighborhood: int = 94
    # From this many sites, pilot fits are cheaper than the iterations that they save.
    pilots: int = 400
    # Predictions sample the parameters' posterior on fewer responses than this, in under a second.
    sampled: int = 200
    # On fewer than these they correct to second order, which costs a few exact factors. Beyond,
    # that would show beside the fit's time, and add under 1% to a variance on a map.
    corrected: int = 2000
    corrected_on_blocks: int = 600


THRESHOLDS = Thresholds()
