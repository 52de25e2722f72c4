"""The rule for a complexity bound, which three of the papers share."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

from ....reporting.comparison import mean_and_reach
from ..claims import Claim, Numbers, Part

_SWEEPS = {"smoothness": "L/μ", "coupling": "the coupling", "concavity": "1/μy"}
#: The bounds leave out logarithms, which add about this much to a slope over a decade or two.
_SLACK = 0.15


def slope_claim(figure: str, text: str, bound: str, method: str, departures: Sequence[str]) -> Claim:
    return Claim(
        figure=figure,
        experiment="conditioning",
        text=text,
        rule=f"The bound on the gradients needed is {bound}. Here L is smoothness and μ strong convexity, κ = L/μ for "
        "each player, and κxy = Lxy/√(μx μy) is the coupling. "
        "On quadratic games, one condition number grows at a time, and a line is fitted to the logarithms of it "
        f"and of the closure calls. Each sweep holds if the slope's interval over seeds ends at most {_SLACK} above "
        "the bound's own slope, and fails if it begins above that.",
        parts=partial(_within_the_bound, method),
        shown={"conditioning": f"This paper's method is {method}. A flatter line grows more slowly."},
        needs={"points": 4, "reach": 1, "size": 100, "seeds": 3},
        departures=["The source has no figure for this bound, so the games are ours.", *departures],
    )


def _within_the_bound(method: str, run: Numbers) -> Iterator[Part]:
    if any(row["diverged"] for row in run.rows[method]):
        yield Part(False, "It diverged.")
    elif unsolved := sum(run.seeds(method, "unsolved")):
        yield Part(None, f"It ran out of closure calls on {unsolved} game(s), so its slopes would be too low.")
    else:
        for sweep, swept in _SWEEPS.items():
            slope, reach = mean_and_reach(run.seeds(method, f"{sweep}_slope"))
            bound = run.one(method, f"{sweep}_predicted")
            holds = True if slope + reach <= bound + _SLACK else False if slope - reach > bound + _SLACK else None
            interval = f" ± {reach:.2f}" * math.isfinite(reach)
            yield Part(holds, f"Against {swept} the slope is {slope:.2f}{interval}, and the bound's {bound:.2f}.")
