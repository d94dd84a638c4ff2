"""Reads a saved fit's arrays. A small file can inflate a thousandfold, so every member's name and
shape is checked before any is read."""

import io
import json
import math
import zipfile
from collections.abc import Collection
from typing import Any

import numpy as np
import torch

from ..._engine.solvers.memory import check_numbers

# NumPy takes four bytes a character. This is room for the labels of 100,000 levels or columns.
_HEADER_BYTES = 2**26
# Parameters that do not grow with the data's columns. A varying fit has a few hundred.
_FURTHER_PARAMETERS = 2000
# Loading holds each array raw, parsed and standardised.
_COPIES = 3


def read_header(content: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        member = archive.getinfo("header.npy")
        if _shape(archive, member, kinds="U") or member.file_size > _HEADER_BYTES:
            raise ValueError("The header is not one text of a fit's size.")
        return json.loads(str(_array(archive, member)))


def read_arrays(content: bytes, known: Collection[str]) -> dict[str, np.ndarray]:
    """Each member is read whole, and so checked against its CRC, before NumPy parses its data."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}
        del members["header"]
        if unknown := [name for name in members if name not in known]:
            raise ValueError(f"It has the unknown entries {unknown}.")
        _check_sizes({name: _shape(archive, each, kinds="biuf") for name, each in members.items()})
        count = _COPIES * sum(member.file_size for member in members.values()) // 8
        check_numbers(count, torch.device("cpu"), "Opening it", "Open it on a larger machine")
        return {name: _array(archive, member) for name, member in members.items()}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        return np.load(io.BytesIO(file.read(member.file_size)), allow_pickle=False)


def _shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo, kinds: str) -> tuple[int, ...]:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{member.filename} is not compressed as NumPy does it.")
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        is_whole = file.tell() + math.prod(shape) * dtype.itemsize == member.file_size
    if not (is_whole and dtype.kind in kinds):
        raise ValueError(f"{member.filename} does not hold the numbers that it declares.")
    return shape


def _check_sizes(shapes: dict[str, tuple[int, ...]]) -> None:
    (n, d), (_, k), (_, p) = (shapes[f"data.{name}"] for name in ("x", "y", "covariates"))
    side = _FURTHER_PARAMETERS + k * (p + k) + d**2
    for name, shape in shapes.items():
        if name.startswith("data."):
            has_own_columns = name in ("data.x", "data.covariates", "data.groups")
            fits = len(shape) == 2 and shape[0] == n and (has_own_columns or shape[1] in (1, k))
        elif name == "estimates.stand_ins":
            fits = math.prod(shape) <= 2 * n * k
        else:
            fits = math.prod(shape) <= side ** min(2, len(shape))
        if not fits:
            raise ValueError(f"The shape {shape} of {name} does not fit the data.")
