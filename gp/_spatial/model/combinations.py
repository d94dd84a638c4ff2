"""The pairs of options that cannot be fitted together."""

from ..reading.dataset import Data
from .families import family_named
from .options import Options

_LEAVE_OUT, _APART = "Leave it out", "Fit each variable on its own"


def check_combinations(data: Data, options: Options) -> None:
    """Each family refuses the arguments that have no meaning for it by itself."""
    full = "anisotropy='full'", options.anisotropy == "full"
    varying, joint = ("varying", options.varying), ("joint=True", options.joint)
    family = f"family={options.family!r}", "joint" not in family_named(options.family).takes
    censored, components = ("censored", data.is_censored), ("components", options.components != 1)
    # An option, those that are not served with it, and the remedy. Each is a name and its value.
    unserved = [
        (("separable=True", options.separable), [full, varying, joint], _LEAVE_OUT),
        (("components that name columns", options.columns), [full, varying, joint], _LEAVE_OUT),
        (("groups", data.groupings), [varying, joint], _LEAVE_OUT),
        (joint, [family, censored, components, varying], _APART),
    ]
    for (name, value), others, remedy in unserved:
        for other, other_value in others:
            if value and other_value:
                raise ValueError(f"{other} is not served with {name}. {remedy}.")
