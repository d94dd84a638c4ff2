"""Joint draws of a field with mean zero, and of the errors of its kriging."""

import numpy as np
import torch
from torch import Tensor

from ..covariances.covariance import Field
from ..sites.blocks import Blocks, Ordering, widest_block
from ..sites.neighbors import build_tree, nearest
from ..sites.repeats import Repeats
from ..solvers.linalg import JITTERS, cholesky_with_jitter
from ..solvers.memory import blocks_per_chunk, check_memory
from .kriging import Kriging, NeighborhoodRule, Points, take

# The field is drawn for as many draws at a time as fit in this many entries: 256 MB.
_DRAWN_ENTRIES = 2**25
# Errors are correlated over short distances only, so this many earlier ones serve a group.
_GIVEN_ERRORS = 500


def draw_field(
    field: Field, points: Points, reach: NeighborhoodRule, draws: int, rng: np.random.Generator
) -> Tensor:
    """Shape (points, draws). Each block in turn is drawn given its earlier sites:

    z_own = L_(own, given) L_given^-1 z_given + L_own e,      e ~ N(0, I).
    """
    inputs = points.inputs
    if reach.neighbors is None:
        check_memory(len(points), 6, inputs.device, "Simulating")
        return _draw_exactly(field.between(inputs, inputs), draws, rng)
    repeats = Repeats(inputs.cpu().numpy())
    distinct = points[repeats.first]
    z = inputs.new_zeros(len(distinct), draws)
    for level in _levels(distinct, reach):
        given = level.rows.shape[1] - level.n_response
        size = blocks_per_chunk(level.rows.shape[1] * max(level.rows.shape[1], draws), z.device)
        for start in range(0, len(level.rows), size):
            rows = torch.as_tensor(level.rows[start : start + size], device=z.device).long()
            factor = cholesky_with_jitter(field.between(*[distinct.inputs[rows]] * 2))
            weights = torch.linalg.solve_triangular(
                factor[:, :given, :given], factor[:, given:, :given], upper=False, left=False
            )
            normals = z.new_tensor(rng.standard_normal((len(rows), level.n_response, draws)))
            shocks = factor[:, given:, given:] @ normals
            for block, weight, shock in zip(rows, weights, shocks, strict=True):
                z[block[given:]] = torch.addmm(shock, weight, z[block[:given]])
    return take(z, repeats.group)


def _levels(points: Points, reach: NeighborhoodRule) -> list[Blocks]:
    """The field has no noise, so its first sites are knots as they stand."""
    head, *rest = Ordering(points.places, points.variables).shared_sets(
        reach.neighbors, reach.knots
    )
    return [head, *(level.also_given(head.rows[0, : reach.knots]) for level in rest)]


def draw_errors(kriging: Kriging, new: Points, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The field less its prediction, shape (new points, draws)."""
    field, reach = kriging.field, kriging.reach
    if kriging.whole is not None and len(new) == widest_block(
        len(new), reach.neighbors, reach.knots
    ):
        check_memory(len(new), 6, new.inputs.device, "Simulating")
        cross = kriging.whole.cross(new.inputs)
        covariance = field.between(new.inputs, new.inputs) - cross.T @ cross
        return _draw_exactly(covariance, draws, rng).cpu().numpy()
    if reach.many_inputs:
        return _errors_in_turn(kriging, new, draws, rng)
    known = kriging.known
    used = np.arange(len(known.points)) if kriging.whole else kriging.sites_used(new)
    size = max(1, _DRAWN_ENTRIES // (len(known.points) + len(new)))
    counts = [min(size, draws - start) for start in range(0, draws, size)]
    return np.hstack([_errors_of_new_data(kriging, used, new, count, rng) for count in counts])


def _errors_in_turn(
    kriging: Kriging, new: Points, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """With many inputs, fields drawn by blocks are far rougher than what kriging expects of them.
    So each group of new points is drawn from its own errors' correlation R, given the nearest
    points g that were drawn before:

        z_own = B z_g + N(0, R_own - B R_(g, own)),      B = R_(own, g) R_g^-1.
    """
    z, sd = np.zeros((len(new), draws)), np.zeros(len(new))
    for factor, _, rows in kriging.batches(new, kriging.known.values[:, :0]):
        own = rows.ravel()
        given = _nearest_drawn(new.places, np.flatnonzero(sd), own)
        inputs, g = take(new.inputs, np.concatenate([given, own])), len(given)
        cross = factor.cross(inputs.expand(*rows.shape[:-1], -1, -1)).flatten(0, -2)
        covariance = kriging.field.between(inputs, inputs) - cross.T @ cross
        # At a site without noise, rounding is all that is left.
        covariance.diagonal().add_(JITTERS[0] * kriging.field.variance(inputs))
        scales = covariance.diagonal().clamp(min=torch.finfo(inputs.dtype).tiny).sqrt()
        r = covariance / scales / scales[:, None]
        weights = r[g:, :g] @ torch.linalg.pinv(r[:g, :g], rtol=JITTERS[-1], hermitian=True)
        shocks = _draw_exactly(r[g:, g:] - weights @ r[:g, g:], draws, rng)
        z[own] = weights.cpu().numpy() @ z[given] + shocks.cpu().numpy()
        sd[own] = scales[g:].cpu().numpy()
    return sd[:, None] * z


def _nearest_drawn(places: np.ndarray, drawn: np.ndarray, own: np.ndarray) -> np.ndarray:
    if len(drawn) <= _GIVEN_ERRORS:
        return drawn
    distances = nearest(build_tree(places[own]), places[drawn], 1)[0][:, 0]
    return drawn[distances.argsort()[:_GIVEN_ERRORS]]


def _errors_of_new_data(
    kriging: Kriging, used: np.ndarray, new: Points, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the field and the noise afresh, at the ``used`` sites too, and predict that field."""
    known = kriging.known
    sites = known.points[used]
    variables = (
        None
        if new.variables is None or sites.variables is None
        else np.append(sites.variables, new.variables)
    )
    places = np.vstack([sites.places, new.places])
    both = Points(torch.cat([sites.inputs, new.inputs]), places, variables)
    z = draw_field(kriging.field, both, kriging.reach, draws, rng)
    normals = z.new_tensor(rng.standard_normal((len(used), draws)))
    data = z.new_zeros(len(known.points), draws)
    noise = take(known.noise, used).sqrt()[:, None] * normals
    data[torch.as_tensor(used, device=z.device)] = z[: len(used)] + noise
    return z[len(used) :].cpu().numpy() - kriging.predict(new, values=data).values


def _draw_exactly(covariance: Tensor, draws: int, rng: np.random.Generator) -> Tensor:
    root, singular = torch.linalg.cholesky_ex(covariance)
    if singular:  # as it is for smooth fields on fine grids
        eigenvalues, vectors = torch.linalg.eigh(covariance)
        root = vectors * eigenvalues.clamp(min=0).sqrt()
    return root @ root.new_tensor(rng.standard_normal((len(root), draws)))
