"""A copy of a tree of modules that nothing else refers to.

``copy.deepcopy`` would leave hooks and closures pointing at the originals, and rejects tensors
that carry a graph.
"""

import functools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._compiling import uncompiled
from ..._device import float64_device

# The methods of these packages reach a model only through their arguments.
_LIBRARIES = ("builtins", "torch", "gpytorch", "botorch", "gp")
_SEQUENCES = (list, tuple, set)
_MAPPINGS = (dict, OrderedDict, defaultdict)


class Copier:
    """Copies ``modules``, and redirects whatever they hold that leads back to one of them.

    Each tensor that a module holds is cloned in ``dtype``, on the CPU if its device lacks that,
    unless ``substitute`` gives another for it. Modules and tensors that were shared stay shared
    among the copies, and what was compiled runs uncompiled.
    """

    def __init__(
        self,
        modules: Iterable[nn.Module],
        substitute: Callable[[Tensor], Tensor | None],
        dtype: torch.dtype,
        class_for: Callable[[type], type],
    ) -> None:
        self._substitute, self._dtype = substitute, dtype
        self.pairs: list[tuple[Any, Any]] = [
            (module, object.__new__(class_for(type(module)))) for module in modules
        ]
        # Each original is kept beside its copy, so that its id cannot be reused.
        self._copies = {id(module): (module, twin) for module, twin in self.pairs}
        self._clones: dict[int, tuple[Any, Any]] = {}
        self._members = set(self._copies)
        for module, twin in self.pairs:
            self._fill(twin, module)
            self._redirect_methods(twin, type(module))

    def redirect(self, value: Any) -> Any:
        """What the copies use in place of ``value``: itself, if it leads to no original."""
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value  # a placeholder, which ends a cycle
            self._copies[id(value)] = value, self._redirected(value)
        return self._copies[id(value)][1]

    def _fill(self, twin: Any, original: Any) -> Any:
        # One atomic read, since another thread may be adding attributes.
        attributes = vars(original).copy()
        attributes.pop("_memoize_cache", None)
        if "prediction_strategy" in attributes:
            attributes["prediction_strategy"] = None
        vars(twin).update({name: self.own(value) for name, value in attributes.items()})
        return twin

    def own(self, value: Any) -> Any:
        """An attribute for a copy, which it may write to without changing the original's."""
        if type(value) in _SEQUENCES:
            return type(value)(map(self.own, tuple(value)))
        if type(value) in _MAPPINGS:
            owned = value.copy()
            owned.update({key: self.own(item) for key, item in owned.items()})
            return owned
        substituted = isinstance(value, Tensor) and self.redirect(value) is not value
        # A prior is a module, but may keep its tensors in a plain distribution.
        is_held = isinstance(value, Tensor | LinearOperator | Distribution)
        if substituted or not is_held or isinstance(value, nn.Module):
            return self.redirect(value)
        if id(value) not in self._clones:
            if isinstance(value, Tensor):
                is_wide = self._dtype == torch.float64
                owned = value.to(float64_device(value.device)) if is_wide else value
                owned = owned.to(self._dtype if value.is_floating_point() else value.dtype).clone()
            else:
                owned = self._fill(object.__new__(type(value)), value)
            self._clones[id(value)] = value, owned
        return self._clones[id(value)][1]

    def _redirected(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value if (substitute := self._substitute(value)) is None else substitute
        if (original := uncompiled(value)) is not value:
            return self.redirect(original)
        if isinstance(value, FunctionType):
            return self._redirected_function(value)
        if isinstance(value, MethodType):
            return self._rebuilt(value, (value.__func__, value.__self__), MethodType)
        if isinstance(value, functools.partial):
            parts = (value.func, value.args, value.keywords)
            return self._rebuilt(value, parts, lambda f, a, k: functools.partial(f, *a, **k))
        if type(value) in _SEQUENCES:
            return self._rebuilt(value, tuple(value), lambda *items: type(value)(items))
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return self._rebuilt(value, value, type(value))
        if type(value) is dict:
            return self._rebuilt(value, tuple(value.items()), lambda *items: dict(items))
        if self._holds_a_member(value):
            twin = value.__new__(type(value))
            self._copies[id(value)] = value, twin
            return self._fill(twin, value)
        return value

    def _holds_a_member(self, value: Any) -> bool:
        """Whether ``value`` has a copied module in an attribute, as an added loss term does."""
        if isinstance(value, nn.Module):
            return any(id(module) in self._members for module in value.modules())
        if isinstance(value, type | ModuleType) or not hasattr(value, "__dict__"):
            return False
        parts = tuple(vars(value).values())
        return any(self._holds_a_member(part) for part in parts if isinstance(part, nn.Module))

    def _rebuilt(self, value: Any, parts: tuple[Any, ...], build: Callable[..., Any]) -> Any:
        redirected = [self.redirect(part) for part in parts]
        unchanged = all(new is old for new, old in zip(redirected, parts, strict=True))
        return value if unchanged else build(*redirected)

    def _redirected_function(self, function: FunctionType) -> Any:
        """``function``, with its closure, defaults and global names leading to the copies."""
        named = {
            name: value
            for name in _global_names(function.__code__)
            if isinstance(value := function.__globals__.get(name), nn.Module)
            or (isinstance(value, FunctionType) and is_users(value))
        }

        def build(named: Any, defaults: Any, keyword_defaults: Any, *cells: CellType) -> Any:
            scope = function.__globals__ | named
            twin = FunctionType(function.__code__, scope, function.__name__, defaults, cells)
            twin.__kwdefaults__ = keyword_defaults
            return twin

        cells = function.__closure__ or ()
        for cell in cells:
            self._copies.setdefault(id(cell), (cell, self._redirected_cell(cell)))
        parts = (named, function.__defaults__, function.__kwdefaults__, *cells)
        return self._rebuilt(function, parts, build)

    def _redirected_cell(self, cell: CellType) -> CellType:
        try:
            contents = cell.cell_contents
        except ValueError:  # the variable has not been assigned
            return cell
        return self._rebuilt(cell, (contents,), CellType)

    def _redirect_methods(self, twin: nn.Module, original_class: type) -> None:
        """Redirect the user's methods, which may name a module of the model by a global name."""
        for owner in filter(is_users, original_class.__mro__):
            for name, method in vars(owner).items():
                in_use = isinstance(method, FunctionType) and getattr(type(twin), name) is method
                if in_use and (redirected := self.redirect(method)) is not method:
                    vars(twin).setdefault(name, MethodType(redirected, twin))


def is_users(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] not in _LIBRARIES


def _global_names(code: CodeType) -> set[str]:
    nested = (_global_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*nested)
