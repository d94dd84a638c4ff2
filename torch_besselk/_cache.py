"""A cache of tensors that is bounded in bytes, since they may live on a GPU."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

# The bytes that each cached function may hold. A result of more than half of them is not kept.
_CAPACITY = 2**25

F = TypeVar("F", bound=Callable[..., Any])


def cached(function: F) -> F:
    """Cache a function that returns a tensor, or a tuple with some, as ``lru_cache`` would."""
    kept: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
    lock = threading.Lock()
    held = 0

    @functools.wraps(function)
    def wrapper(*key: Any) -> Any:
        nonlocal held
        with lock:
            if key in kept:
                kept.move_to_end(key)
                return kept[key][0]
        result = function(*key)
        parts = result if isinstance(result, tuple) else (result,)
        size = sum(part.untyped_storage().nbytes() for part in parts if isinstance(part, Tensor))
        with lock:
            if size <= _CAPACITY // 2 and key not in kept:
                kept[key] = result, size
                held += size
            while held > _CAPACITY:
                _, (_, freed) = kept.popitem(last=False)
                held -= freed
        return result

    def cache_clear() -> None:
        nonlocal held
        with lock:
            kept.clear()
            held = 0

    vars(wrapper)["cache_clear"] = cache_clear
    return cast(F, wrapper)
