"""Lists of rows, columns and parameters in messages."""

from typing import Any

# Messages name this many, so that they fit on a screen.
_LISTED = 5


def listing(items: Any) -> str:
    items = list(items)
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(map(str, items[:_LISTED])) + more
