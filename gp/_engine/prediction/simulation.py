"""Joint draws of a field with mean zero, and of the errors of its kriging."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..covariances.sum import Sum
from ..sites.blocks import Blocks, Ordering, widest_block
from ..sites.neighbors import build_tree, nearest
from ..sites.repeats import Repeats
from ..solvers.linalg import JITTERS, cholesky_with_jitter
from ..solvers.memory import blocks_per_chunk, check_memory
from ..solvers.terms import Field
from .kriging import Factor, Kriging, NeighborhoodRule, Points, take

# The field is drawn for as many draws at a time as fit in this many entries: 256 MB.
_DRAWN_ENTRIES = 2**25
# Errors are correlated over short distances only, so this many earlier ones serve a group.
_CONDITIONING_ERRORS = 500


def draw_field(
    field: Field, points: Points, rule: NeighborhoodRule, draws: int, rng: np.random.Generator
) -> Tensor:
    """Draws of the field, (points, draws). Blocks that suit one component can miss what another
    shares, as a lasting field does between years. So those are drawn apart, on their own blocks."""
    inputs, rule = points.inputs, rule.for_draws(len(points))
    if rule.neighbors is None:
        check_memory(len(points), 6, inputs.device, "Simulating")
        return _draw_exactly(field.between(inputs, inputs), draws, rng)
    if not (isinstance(field, Sum) and (parts := field.unlike_parts)):
        return _draw_by_blocks(field, points, inputs.cpu().numpy(), rule, draws, rng)
    sites, total = (
        inputs[:, field.columns["sites"]].cpu().numpy(),
        inputs.new_zeros(len(inputs), draws),
    )
    for part, transform in parts:
        own = replace(points, places=sites @ transform.T)
        total += _draw_by_blocks(part, own, own.places, rule, draws, rng)
    return total


def _draw_by_blocks(
    field: Field,
    points: Points,
    keys: np.ndarray,
    rule: NeighborhoodRule,
    draws: int,
    rng: np.random.Generator,
) -> Tensor:
    """Points with equal ``keys`` have one value. Each response set r in turn is drawn given its
    conditioning set c, as z_r = L_rc L_cc^-1 z_c + L_rr e, with e ~ N(0, I)."""
    inputs, repeats = points.inputs, Repeats(keys)
    distinct = points[repeats.first]
    z = inputs.new_zeros(len(distinct), draws)
    for level in _levels(distinct, rule):
        c = level.rows.shape[1] - level.n_response
        size = blocks_per_chunk(level.rows.shape[1] * max(level.rows.shape[1], draws), z.device)
        for start in range(0, len(level.rows), size):
            rows = torch.as_tensor(level.rows[start : start + size], device=z.device).long()
            sites = distinct.inputs[rows]
            factor = cholesky_with_jitter(field.between(sites, sites))
            weights = torch.linalg.solve_triangular(
                factor[:, :c, :c], factor[:, c:, :c], upper=False, left=False
            )
            normals = z.new_tensor(rng.standard_normal((len(rows), level.n_response, draws)))
            shocks = factor[:, c:, c:] @ normals
            for block, weight, shock in zip(rows, weights, shocks, strict=True):
                z[block[c:]] = torch.addmm(shock, weight, z[block[:c]])
    return take(z, repeats.group)


def _levels(points: Points, rule: NeighborhoodRule) -> list[Blocks]:
    """The blocks to draw. The field has no noise, so its first sites are knots as they stand."""
    head, *rest = Ordering(points.places, points.variables).shared_sets(rule.neighbors, rule.knots)
    return [head, *(level.also_conditioned_on(head.rows[0, : rule.knots]) for level in rest)]


def draw_errors(kriging: Kriging, new: Points, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the field less its prediction, of shape (new points, draws)."""
    field, rule, known = kriging.field, kriging.rule.for_draws(len(new)), kriging.known
    is_one_block = len(new) == widest_block(len(new), rule.neighbors, rule.knots)
    if kriging.solver and kriging.solver.is_linear:  # a point costs a solve, as a draw does
        is_one_block &= len(new) <= min(draws, _DRAWN_ENTRIES // len(known.points))
    if kriging.solver and is_one_block:
        check_memory(len(new), 6, new.inputs.device, "Simulating")
        cross, other = Factor(kriging.solver, field, known.points.inputs).cross(new.inputs)
        covariance = field.between(new.inputs, new.inputs) - cross.T @ other
        return _draw_exactly(covariance, draws, rng).cpu().numpy()
    if rule.many_inputs:
        return _errors_in_turn(kriging, new, draws, rng)
    used = kriging.sites_used(new)
    size = max(1, _DRAWN_ENTRIES // (len(known.points) + len(new)))
    counts = [min(size, draws - start) for start in range(0, draws, size)]
    return np.hstack([_errors_of_new_data(kriging, used, new, count, rng) for count in counts])


def _errors_in_turn(
    kriging: Kriging, new: Points, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the errors for many inputs, where fields drawn by blocks are far rougher than
    kriging expects. Each group r of new points is drawn from its errors' correlation R, given the
    nearest points c that were drawn before:

        z_r = B z_c + N(0, R_rr - B R_cr),      B = R_rc R_cc^-1.
    """
    z, sd = np.zeros((len(new), draws)), np.zeros(len(new))
    for factor, rows in kriging.factors(new):
        group = rows.ravel()
        earlier = _nearest_drawn(new.places, np.flatnonzero(sd), group)
        inputs, c = take(new.inputs, np.concatenate([earlier, group])), len(earlier)
        cross, other = factor.cross(inputs.expand(*rows.shape[:-1], -1, -1))
        explained = cross.flatten(0, -2).T @ other.flatten(0, -2)
        covariance = kriging.field.between(inputs, inputs) - explained
        # At a site without noise, rounding is all that is left.
        covariance.diagonal().add_(JITTERS[0] * kriging.field.variance(inputs))
        scales = covariance.diagonal().clamp(min=torch.finfo(inputs.dtype).tiny).sqrt()
        r = covariance / scales / scales[:, None]
        weights = r[c:, :c] @ torch.linalg.pinv(r[:c, :c], rtol=JITTERS[-1], hermitian=True)
        shocks = _draw_exactly(r[c:, c:] - weights @ r[:c, c:], draws, rng)
        z[group] = weights.cpu().numpy() @ z[earlier] + shocks.cpu().numpy()
        sd[group] = scales[c:].cpu().numpy()
    return sd[:, None] * z


def _nearest_drawn(places: np.ndarray, drawn: np.ndarray, group: np.ndarray) -> np.ndarray:
    if len(drawn) <= _CONDITIONING_ERRORS:
        return drawn
    distances = nearest(build_tree(places[group]), places[drawn], 1)[0][:, 0]
    return drawn[distances.argsort()[:_CONDITIONING_ERRORS]]


def _errors_of_new_data(
    kriging: Kriging, used: np.ndarray, new: Points, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the errors of kriging a fresh field from fresh data at the ``used`` sites."""
    known = kriging.known
    sites = known.points[used]
    variables = None
    if new.variables is not None and sites.variables is not None:
        variables = np.append(sites.variables, new.variables)
    places = np.vstack([sites.places, new.places])
    both = Points(torch.cat([sites.inputs, new.inputs]), places, variables)
    z = draw_field(kriging.field, both, kriging.rule, draws, rng)
    normals = z.new_tensor(rng.standard_normal((len(used), draws)))
    data = z.new_zeros(len(known.points), draws)
    noise = take(known.noise, used).sqrt()[:, None] * normals
    data[torch.as_tensor(used, device=z.device)] = z[: len(used)] + noise
    return z[len(used) :].cpu().numpy() - kriging.interpolate(new, data)


def _draw_exactly(covariance: Tensor, draws: int, rng: np.random.Generator) -> Tensor:
    root, singular = torch.linalg.cholesky_ex(covariance)
    if singular:  # as it is for smooth fields on fine grids
        eigenvalues, vectors = torch.linalg.eigh(covariance)
        root = vectors * eigenvalues.clamp(min=0).sqrt()
    return root @ root.new_tensor(rng.standard_normal((len(root), draws)))
