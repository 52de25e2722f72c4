"""A paper's claims, and how each gets its verdict from the numbers of one run."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...reporting.comparison import mean_and_reach
from ...runtime.resuming import leaves

HOLDS, IN_PART, FAILS, UNDECIDED = "holds", "holds in part", "does not hold", "undecided"


class Numbers(NamedTuple):
    """What a finished run left."""

    config: Mapping[str, Any]
    #: Each method's results, one row for each seed.
    rows: Mapping[str, Sequence[Mapping[str, Any]]]

    def seeds(self, method: str, metric: str) -> list[float]:
        """Infinite for a seed that diverged or never got there, since every metric here is better when lower."""
        return [math.inf if row.get("diverged") or row[metric] is None else row[metric] for row in self.rows[method]]

    def one(self, method: str, metric: str) -> float:
        """For an experiment without noise."""
        return self.seeds(method, metric)[0]


class Part(NamedTuple):
    """One statement of a claim."""

    #: None if the run leaves it open.
    holds: bool | None
    evidence: str


@dataclass(frozen=True)
class Claim:
    figure: str
    experiment: str
    text: str
    #: ``parts`` in words.
    rule: str
    parts: Callable[[Numbers], Iterable[Part]]
    #: The run's figures that show it, each with a caption.
    shown: Mapping[str, str]
    #: The least value of each key with which a run can decide it.
    needs: Mapping[str, float] = field(default_factory=dict)
    #: The data sets on which a run can decide it, if it needs one.
    data: Sequence[str] = ()
    #: Where our rule or setting is not the printed one.
    departures: Sequence[str] = ()


@dataclass(frozen=True)
class Paper:
    #: As ``paper=`` takes it. None stands for claims that are in no paper.
    name: str | None
    short: str
    citation: str
    idea: str
    classes: Sequence[str]
    claims: Sequence[Claim]


class Finding(NamedTuple):
    verdict: str
    parts: Sequence[Part]
    #: Whether it is undecided for want of a larger run or of the paper's data, and not for want of seeds.
    too_small: bool = False

    @property
    def evidence(self) -> str:
        return " ".join(part.evidence for part in self.parts)


def judge(claim: Claim, numbers: Numbers) -> Finding:
    try:
        if lacking := [*_shortfalls(claim, numbers.config)]:
            return Finding(UNDECIDED, [Part(None, each) for each in lacking], too_small=True)
        parts = list(claim.parts(numbers))
    except KeyError as error:
        return Finding(UNDECIDED, [Part(None, f"The run has no {error.args[0]}.")], too_small=True)
    found = {part.holds for part in parts}
    verdict = IN_PART if found >= {True, False} else HOLDS if found == {True} else FAILS if found == {False} else None
    return Finding(verdict or UNDECIDED, parts)


def _shortfalls(claim: Claim, config: Mapping[str, Any]) -> Iterable[str]:
    values = leaves(config)
    if claim.data and values["data.name"] not in claim.data:
        yield f"The data is {values['data.name']}, a stand-in for {' or '.join(claim.data[:2])}."
    # A size of null means all that there is.
    if small := [key for key, least in claim.needs.items() if values[key] is not None and values[key] < least]:
        sizes = ", ".join(f"{key} is {values[key]:,} and must be {claim.needs[key]:,}" for key in small)
        yield f"The run is too small: {sizes}."


def lower_by(margin: float, subject: str, first: Sequence[float], second: Sequence[float]) -> Part:
    """Whether ``first`` is below ``second`` by the share ``margin``, from the ratio of each seed's two values.

    It holds if the mean ratio gains that much and its interval excludes no gain. It fails if the interval excludes
    that much. ``subject`` has ``{}`` where the ratio goes.
    """
    if not all(0 < each < math.inf for each in (*first, *second)):
        return Part(None, f"{subject.format('an unknown multiple of')}, since a seed diverged.")
    mean, reach = mean_and_reach([math.log(a / b) for a, b in zip(first, second, strict=True)])
    ratio, low, high = (math.exp(min(each, 700)) for each in (mean, mean - reach, mean + reach))
    holds = True if ratio <= 1 - margin and high < 1 else False if low > 1 - margin else None
    interval = f"95% interval {short(low)} to {short(high)}, {len(first)} seeds"
    return Part(holds, f"{subject.format(f'{short(ratio)} times')} ({interval}).")


def short(value: float) -> str:
    """To three digits, or to two in scientific notation."""
    if 1e-2 <= abs(value) < 1e5 or not math.isfinite(value) or not value:
        return f"{value:,.0f}" if abs(value) >= 99.95 or not value else f"{value:#.3g}"
    digits, power = f"{value:.1e}".split("e")
    return f"{digits}e{int(power)}"
