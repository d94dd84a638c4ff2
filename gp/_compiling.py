"""Keeps ``torch.compile`` away from the likelihoods. It cannot trace the copying of a model, and
what it has compiled is tied to the user's own modules and has no second derivative."""

import functools
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def never_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """``torch.compiler.disable``, without the seconds that importing the compiler takes."""
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return wrapper


def uncompiled(value: Any) -> Any:
    """The function that ``value`` was compiled from, or else ``value``."""
    # functools.wraps hands the attribute on to a user's own decorator, but not the globals.
    while isinstance(value, FunctionType) and "_torchdynamo_orig_callable" in vars(value):
        if not value.__globals__.get("__name__", "").startswith("torch._dynamo"):
            break
        value = vars(value)["_torchdynamo_orig_callable"]
    return value
