"""Progress bars for long work."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from .minimize import Search

# Work that ends sooner than this shows no bar unless one was asked for.
_DELAY_SECONDS = 2.0


def progress_bar(progress: bool | None, description: str, total: int | None = None) -> Any:
    """A tqdm bar. With ``progress=None``, it appears on long work in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _DELAY_SECONDS,
        leave=bool(progress),
    )


def show_step(bar: Any, search: Search) -> None:
    bar.set_postfix_str(f"nll={search.value:.4f}", refresh=False)
    bar.update()


@contextlib.contextmanager
def announced(bar: Any, activity: str) -> Iterator[None]:
    """Show at once what a long wait is for."""
    if bar.disable:
        yield
        return
    description, bar.delay = bar.desc, 0
    bar.set_description_str(activity)
    try:
        yield
    finally:
        bar.set_description_str(description)
