"""Arrays of ``params`` that remember what their entries belong to, so that ``fixed`` can pair them
with another fit's variables, columns and levels by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._warnings import warn
from ..reading.column_kinds import is_from
from ..reading.dataset import Data
from .options import Options
from .shapes import MATRICES, Shapes, shapes_of

# For each axis of an array, what its entries stand for, or None. They are plain lists, which
# pickles can hold: a variable's name, the columns of a range, or a covariate with its levels.
Labels = list[list[Any] | None]


class LabelledArray(np.ndarray):
    """An array of ``params``. Its copies and pickles keep the labels; other results are plain."""

    _labels: Labels | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar or not array.ndim else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def copy(self, order: Any = "C") -> Any:
        return _with_labels(np.array(self, order=order), self._labels)

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return *np.ndarray.__reduce__(self)[:2], (np.ndarray.__reduce__(self)[2], self._labels)

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state[0])
        self._labels = state[1]


def _with_labels(array: np.ndarray, labels: Labels | None) -> LabelledArray:
    view = array.view(LabelledArray)
    view._labels = labels
    return view


def labelled(params: dict[str, Any], data: Data, options: Options) -> dict[str, Any]:
    labels = _labels_of(data, options, shapes_of(data, options))
    return {k: _with_labels(v, labels[k]) if any(labels[k]) else v for k, v in params.items()}


def _labels_of(data: Data, options: Options, shapes: Shapes) -> dict[str, Labels]:
    data = data.for_zero_mean() if options.mean == "zero" else data
    variables, found = data.y_names if options.joint else None, dict[str, Labels]()
    for stem, shape in shapes.items():
        found[stem] = [variables if k == 0 or stem in MATRICES else None for k in range(len(shape))]
    names = column_names(data)
    if options.anisotropy and options.anisotropy != "full":
        groups = np.array(options.groups(data.x.shape[1]))
        ranges = (np.flatnonzero(groups == k) for k in range(groups.max() + 1))
        found["rho"][-1] = names and [sorted(names[k] for k in own) for own in ranges]
    if "angle" in shapes:
        found["angle"][-1] = names
    columns = [[c.label, list(c.levels), c.baseline] for c in data.covariate_columns]
    has_names = any(isinstance(label, str) or levels for label, levels, _ in columns)
    found["beta"][-1] = columns if has_names else None
    return found


def column_names(data: Data) -> list[Any] | None:
    labels = [column.label for column in data.x_columns]
    return labels if all(isinstance(label, str) for label in labels) else None


def check_order_of_columns(earlier: list[Any] | None, now: list[Any] | None, what: str) -> None:
    if earlier and now and earlier != now and sorted(earlier) == sorted(now):
        raise ValueError(
            f"fixed holds {what} in the frame of x's columns {earlier}, but they are now {now}. "
            "Pass x's columns in the earlier order."
        )


def paired(fixed: Mapping[str, Any], data: Data, options: Options) -> dict[str, Any]:
    """``fixed``, with each array that has names in the order of this fit's."""
    labels, found = _labels_of(data, options, shapes_of(data, options)), dict(fixed)
    for stem, value in fixed.items():
        if stem not in labels:
            continue
        if isinstance(value, Mapping) or is_from(value, "pandas", "Series"):
            found[stem] = _from_names(value, stem, labels[stem], data, options)
        elif isinstance(value, LabelledArray) and len(value._labels or []) == len(labels[stem]):
            found[stem] = _reordered(value, stem, labels[stem], options.mean == "constant")
    return found


def _from_names(values: Any, stem: str, labels: Labels, data: Data, options: Options) -> Any:
    """A dict or a Series. An entry that it lacks is estimated."""
    names = labels[0] if len(labels) == 1 and stem != "angle" else None
    if stem == "beta" and not options.joint:
        terms = (data.for_zero_mean() if options.mean == "zero" else data).covariate_terms
        names = ["constant"] * (options.mean == "constant") + terms
    names = [", ".join(name) if isinstance(name, list) else name for name in names or []]
    keys = list(values.keys())
    if set(keys) <= set(names) and all(isinstance(key, str) for key in keys):
        return [values.get(name) for name in names]
    if isinstance(values, Mapping):
        remedy = f"Use {names}, or pass" if names else "Pass"
        raise ValueError(f"fixed[{stem!r}] has the names {keys}. {remedy} an array.")
    if any(isinstance(key, str) for key in keys) and names:
        _warn_of_positions(stem)
    return values


def _reordered(value: LabelledArray, stem: str, labels: Labels, has_constant: bool) -> np.ndarray:
    array = np.asarray(value)
    for axis, (earlier, now) in enumerate(zip(value._labels or [], labels, strict=True)):
        if not (earlier and now) or earlier == now:
            continue
        if stem == "angle" and axis == array.ndim - 1:
            check_order_of_columns(earlier, now, "angles")
        elif stem == "beta" and axis == array.ndim - 1:
            array = _recoded(array, earlier, now, has_constant)
        elif all(name in earlier for name in now):
            array = array.take([earlier.index(name) for name in now], axis)
        else:
            _warn_of_positions(stem)
    return array


def _recoded(beta: np.ndarray, earlier: list[Any], now: list[Any], has_constant: bool) -> Any:
    """The same mean, for covariates in another order and with other baselines."""
    counts = [len(levels) - baseline if levels else 1 for _, levels, baseline in earlier]
    constant, *parts = np.split(beta, beta.shape[-1] - np.cumsum(counts[::-1])[::-1], axis=-1)
    constant, names = constant.sum(-1, keepdims=True), [label for label, *_ in earlier]
    order, labels = list(range(len(names))), [label for label, *_ in now]
    is_named = all(isinstance(label, str) for label in names + labels)
    if is_named and sorted(labels) == sorted(names):
        order = list(map(names.index, labels))
    elif is_named:
        _warn_of_positions("beta")
        return beta
    if len(order) != len(now):
        return beta
    recoded = []
    for k, (_, levels, baseline) in zip(order, now, strict=True):
        effects, (_, known, had_baseline) = parts[k], earlier[k]
        if bool(levels) != bool(known) or not set(levels) <= set(known):
            _warn_of_positions("beta")
            return beta
        if levels:
            effects = np.concatenate([0 * constant] * had_baseline + [effects], axis=-1)
            effects = effects.take(list(map(known.index, levels)), -1)
        if baseline:
            constant, effects = constant + effects[..., :1], effects[..., 1:] - effects[..., :1]
        recoded.append(effects)
    # Without a constant, the first factor keeps all its levels, and they carry it.
    carrier = next((k for k, (_, levels, _) in enumerate(now) if levels), None)
    if not has_constant and carrier is not None:
        recoded[carrier], constant = recoded[carrier] + constant, 0 * constant
    return np.concatenate([constant] * bool(has_constant or constant.any()) + recoded, axis=-1)


def _warn_of_positions(stem: str) -> None:
    warn(
        f"fixed[{stem!r}] has other names than this fit's columns or levels, so its entries are "
        f"paired by position. If that is meant, pass np.array(params[{stem!r}])."
    )
