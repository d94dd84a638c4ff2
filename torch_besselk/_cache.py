"""A cache of tensors that is bounded in bytes, since they may live on a GPU."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

# For each cached function. A result of more than half of this is not kept.
_CAPACITY = 2**25

F = TypeVar("F", bound=Callable[..., Any])


def cached(function: F) -> F:
    """As ``functools.lru_cache``, for a function that returns a tensor or a tuple with some."""
    kept: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
    lock, held = threading.Lock(), [0]

    @functools.wraps(function)
    def wrapper(*key: Any) -> Any:
        with lock:
            if key in kept:
                kept.move_to_end(key)
                return kept[key][0]
        result = function(*key)
        parts = result if isinstance(result, tuple) else (result,)
        size = sum(part.untyped_storage().nbytes() for part in parts if isinstance(part, Tensor))
        with lock:
            if size <= _CAPACITY // 2 and key not in kept:
                kept[key], held[0] = (result, size), held[0] + size
            while held[0] > _CAPACITY:
                held[0] -= kept.popitem(last=False)[1][1]
        return result

    def cache_clear() -> None:
        with lock:
            kept.clear()
            held[0] = 0

    vars(wrapper)["cache_clear"] = cache_clear
    return cast(F, wrapper)
