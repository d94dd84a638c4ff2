"""Fits on disk: a NumPy ``.npz`` archive of arrays and one JSON header, with no pickles."""

import dataclasses
import io
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._engine.covariances.radial_basis import RadialBasis
from ..._engine.solvers.memory import TooLarge
from ..model.options import Options
from ..model.problem import Problem
from ..reading.dataset import Data
from ..reading.encodings import Encoding
from ..reading.geometries import Crs
from ..reading.groups import Grouping
from ..search.estimates import Estimates
from ..search.notes import FACTOR_TESTS
from .archive import read_arrays, read_header

FORMAT, VERSION = "torch-besselk fit", 5
# An array is stored as "<section>.<field>", and any other field in header[section][field].
_SECTIONS = {"data": Data, "options": Options, "estimates": Estimates, "bumps": RadialBasis}
# The saved key of each field whose name differs from it. Keys are fixed, and names may change.
_KEYS = {
    "duplicates": "copies",
    "jitter": "floor",
    "prior_scales": "sizes",
    "effective_parameters": "freedom",
    "pseudo_observations": "stand_ins",
    "colocated": "at_one_place",
}
_FIELDS = {key: name for name, key in _KEYS.items()}
_MEMBERS = {
    f"{section}.{_KEYS.get(field.name, field.name)}"
    for section, kind in _SECTIONS.items()
    for field in dataclasses.fields(kind)
}


def to_bytes(problem: Problem, estimates: Estimates) -> bytes:
    header: dict[str, object] = {"format": FORMAT, "format_version": VERSION}
    arrays: dict[str, Any] = {}
    records: list[Any] = [problem.data, problem.options, estimates, problem.basis]
    for section, record in zip(_SECTIONS, records, strict=True):
        if record is None:
            continue
        names = [field.name for field in dataclasses.fields(record)]
        fields = {_KEYS.get(name, name): getattr(record, name) for name in names}
        header[section] = {k: v for k, v in fields.items() if not isinstance(v, np.ndarray)}
        arrays |= {f"{section}.{k}": v for k, v in fields.items() if isinstance(v, np.ndarray)}
    buffer = io.BytesIO()
    text = json.dumps(header, default=dataclasses.asdict)
    np.savez_compressed(buffer, header=np.array(text), **arrays)
    return buffer.getvalue()


def write(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the target and then rename, so that a failure leaves an older file whole."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def from_bytes(content: bytes, source: str) -> tuple[Problem, Estimates]:
    try:
        header = read_header(content)
        if header["format"] != FORMAT:
            raise ValueError(f"Its format is {header['format']!r}.")
        if (version := int(header["format_version"])) in range(1, VERSION + 1):
            for key, array in read_arrays(content, _MEMBERS).items():
                section, field = key.split(".")
                header[section][field] = array
            migrations = _migrate_from_1, _migrate_from_2, _migrate_from_3, _migrate_from_4
            for migrate in migrations[version - 1 :]:
                migrate(header)
            _restore_encodings(header["data"])
            records = (
                kind(**_by_field(header[name])) if name in header else None
                for name, kind in _SECTIONS.items()
            )
            data, options, estimates, basis = list[Any](records)
            _check_encodings(data)
            _check_numbers(data, estimates, basis)
            options.check(data)
            problem = Problem(data, options, torch.device("cpu"), basis)
            _check_shapes(problem, estimates)
            return problem, estimates
    except TooLarge as error:
        raise ValueError(f"{source} is too large. {error}") from None
    except Exception as error:  # zipfile, zlib and NumPy's parser raise a dozen kinds between them
        raise ValueError(
            f"{source} is damaged, or is not a saved fit. Pass a file written by result.save."
        ) from error
    raise ValueError(
        f"{source} has format version {version}, and this release reads versions 1 to {VERSION}. "
        "Upgrade torch-besselk."
    )


def _by_field(section: dict[str, Any]) -> dict[str, Any]:
    return {_FIELDS.get(key, key): value for key, value in section.items()}


def _migrate_from_1(header: dict[str, Any]) -> None:
    """Format 1 had the state (shape, nu, nugget / variance, variance), and single-site blocks."""
    *shape, nu, ratio, variance = header["estimates"]["state"]
    header["estimates"]["state"] = np.array([variance, *shape, nu, ratio * variance, 1.0])
    header["options"]["single_sites"] = True


def _migrate_from_2(header: dict[str, Any]) -> None:
    """Format 2 kept nothing of the rows' labels, and its blocks had no knots."""
    header["options"]["many_inputs"] = False
    header["data"]["row_orders"] = {}


def _migrate_from_3(header: dict[str, Any]) -> None:
    """In format 3, pseudo-observations ran replicate by replicate, and not row by row."""
    data, estimates = header["data"], header["estimates"]
    if estimates.get("stand_ins") is None or header["options"]["joint"]:
        return
    observed = ~np.isnan(data["y"])
    if data["copies"] is not None:
        observed &= ~data["copies"]
    stored_places = np.cumsum(observed.T).reshape(observed.T.shape).T - 1
    estimates["stand_ins"] = estimates["stand_ins"][:, stored_places[observed]]


def _migrate_from_4(header: dict[str, Any]) -> None:
    """Format 4 had an option that the data imply. Its notes had a heading and indented lines for
    chi-squared tests of factors, which rejected far too often and give way to today's."""
    header["options"].pop("has_groups", None)
    notes = [note for note in header["estimates"].get("notes", []) if not note.startswith("  ")]
    header["estimates"]["notes"] = [FACTOR_TESTS if n.startswith("Wald") else n for n in notes]


def _restore_encodings(fields: dict[str, Any]) -> None:
    for name in ("x_encodings", "covariate_encodings"):
        if fields.get(name) is not None:
            fields[name] = [Encoding(**encoding) for encoding in fields[name]]
    fields["groupings"] = [Grouping(**each) for each in fields.get("groupings", [])]
    if fields.get("crs") is not None:
        fields["crs"] = Crs(**fields["crs"])


def _check_encodings(data: Data) -> None:
    kinds = [axis.kind for axis in data.x_columns]
    found = len(kinds), len(data.covariate_terms), kinds.count("chord"), kinds.count("levels")
    if found != (data.x.shape[1], data.covariates.shape[1], 3 if data.on_sphere else 0, 0):
        raise ValueError("The encodings do not fit the columns.")
    places = set(data.angles.values()) & set(range(len(kinds) - 1))
    if data.angles and not (data.on_sphere and len(places) == len(data.angles) == 2):
        raise ValueError("The angles do not fit the columns.")
    if data.effects.shape != (len(data.x), 2 * len(data.groupings)):
        raise ValueError("The groupings do not fit the groups.")


def _check_numbers(data: Data, estimates: Estimates, basis: RadialBasis | None) -> None:
    """All that predictions are made of must be finite."""
    arrays = [estimates.state, estimates.beta, estimates.beta_covariance, estimates.metric]
    arrays += [a[data.fitted_rows] for a in (data.x, data.covariates, data.effects)]
    by_response = data.y, data.noise, data.trials, data.offset, data.censored
    arrays += [data.at_cells(a, 0) for a in by_response]
    arrays += dataclasses.astuple(basis) if basis else []
    if estimates.pseudo_observations is not None:
        arrays.append(estimates.pseudo_observations)
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("Some of its numbers are not finite.")


def _check_shapes(problem: Problem, estimates: Estimates) -> None:
    count, p, d = len(problem.names), problem.p, len(problem.centre)
    expected: dict[str, tuple[int, ...]] = {
        "values": (count,),
        "covariance": (count, count),
        "state": problem.blank().vector().shape,
        "beta": (p,),
        "beta_covariance": (p, p),
        "metric": (d, d),
    }
    expected["pseudo_observations"] = (2, problem.count) if problem.uses_ep else ()
    if wrong := [name for name in expected if np.shape(getattr(estimates, name)) != expected[name]]:
        raise ValueError(f"The shapes of {wrong} do not fit the model.")
    state = estimates.parameters(problem)
    if min(state.variance.min(), state.nugget) < 0 or state.nu.min() <= 0:
        raise ValueError("A variance or an order is negative.")
