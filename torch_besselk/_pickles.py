"""The paths by which pickles name this package's functions and classes."""

import sys

from ._api import derivative_stack, elementwise, matrix
from ._methods import paper_partition

# The modules that pickles of version 0.1.0 name, and where their contents are.
_OLD_MODULES = {
    "_derivatives": derivative_stack,
    "_functions": elementwise,
    "_matrix": matrix,
    "_paper": paper_partition,
}


def register_paths(package: str, names: list[str]) -> None:
    """Resolve the old paths, and pickle the functions among ``names`` by their public ones."""
    for old, module in _OLD_MODULES.items():
        sys.modules[f"{package}.{old}"] = module
    for name in names:
        if callable(public := getattr(sys.modules[package], name)):
            public.__module__ = package
