"""What results and files are called when a method has several sets of weights, or several seeds."""

import re
from collections.abc import Collection

#: The weights that ``keep`` may name, in the order in which results list them.
KEPT = "last", "best", "average"


def kept_name(method: str, which: str) -> str:
    return method if which == "last" else f"{method}_{which}"


def method_and_kept(name: str) -> tuple[str, str]:
    """The inverse of :func:`kept_name`."""
    method, _, which = name.rpartition("_")
    return (method, which) if method and which in KEPT[1:] else (name, "last")


def seeded_name(name: str, seed: int, first: int) -> str:
    """The ``first`` seed's files have the plain name, so a run of one seed can gain more."""
    return name if seed == first else f"{name}_seed_{seed}"


def of_first_seed(names: Collection[str]) -> list[str]:
    """Without those that :func:`seeded_name` made from another."""
    return [name for name in names if not ((plain := re.sub(r"_seed_\d+$", "", name)) != name and plain in names)]
