"""The public name that needs scikit-learn, and is imported when it is first used."""

import importlib.metadata
import importlib.util
import re

REGRESSOR = "MaternRegressor"
# The first release with validate_data, and the bound of the sklearn extra.
_MIN_SKLEARN = (1, 6)


def has_sklearn() -> bool:
    """Whether a recent enough scikit-learn is there, found out without importing it."""
    if importlib.util.find_spec("sklearn") is None:
        return False
    try:
        version = importlib.metadata.version("scikit-learn")
    except importlib.metadata.PackageNotFoundError:  # a frozen application keeps no metadata
        return True
    return tuple(map(int, re.findall(r"\d+", version)[:2])) >= _MIN_SKLEARN


def regressor() -> type:
    if not has_sklearn():
        major, minor = _MIN_SKLEARN
        raise ImportError(
            f"gp.{REGRESSOR} needs scikit-learn {major}.{minor} or later. Install it with "
            "pip install 'torch-besselk[sklearn]', or call gp.fit_matern, which does not need it.",
            name="sklearn",
        )
    from ._spatial.regressor import MaternRegressor

    MaternRegressor.__module__ = "gp"  # the path by which pickles name it
    return MaternRegressor
