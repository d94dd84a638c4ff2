"""Arrays of ``params`` that remember what their entries belong to, so that ``fixed`` can pair them
with another fit's variables, columns and levels by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..reading.column_kinds import is_from
from .terms.parameter import AxisLabels, Parameter


class LabelledArray(np.ndarray):
    """An array of ``params``. Its copies and pickles keep the labels; other results are plain."""

    _labels: AxisLabels | None = None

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


def _with_labels(array: np.ndarray, labels: AxisLabels | None) -> LabelledArray:
    view = array.view(LabelledArray)
    view._labels = labels
    return view


def labelled(params: dict[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    labels = {name: parameters[name].axis_labels() for name in params}
    return {k: _with_labels(v, labels[k]) if any(labels[k]) else v for k, v in params.items()}


def paired(fixed: Mapping[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Return ``fixed``, with each array that has names put in the order of this fit's."""
    found = dict(fixed)
    for name, value in fixed.items():
        if (parameter := parameters.get(name)) is None:
            continue
        if isinstance(value, Mapping) or is_from(value, "pandas", "Series"):
            found[name] = _from_names(value, parameter)
        elif isinstance(value, LabelledArray) and len(value._labels or []) == len(parameter.shape):
            found[name] = np.asarray(value)
            pairs = zip(value._labels or [], parameter.axis_labels(), strict=True)
            for axis, (earlier, now) in enumerate(pairs):
                if earlier and now and earlier != now:
                    found[name] = parameter.paired(found[name], axis, earlier, now)
    return found


def _from_names(values: Any, parameter: Parameter) -> Any:
    """Read a dict or a Series. An entry that it lacks is estimated."""
    names, keys = parameter.entry_labels(), list(values.keys())
    if set(keys) <= set(names) and all(isinstance(key, str) for key in keys):
        return [values.get(name) for name in names]
    if isinstance(values, Mapping):
        remedy = f"Use {names}, or pass" if names else "Pass"
        raise ValueError(f"fixed[{parameter.name!r}] has the names {keys}. {remedy} an array.")
    if any(isinstance(key, str) for key in keys) and names:
        parameter.refuse_names()
    return values
