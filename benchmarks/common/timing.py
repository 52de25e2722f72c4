"""Timing side by side."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Sequence


def side_by_side(contenders: Sequence[Callable[[], object]], calls: int, rounds: int = 9) -> list[float]:
    """Median seconds a call. The contenders take turns, so a change in the machine's load hits all alike."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds + 1):
        for contender, record in zip(contenders, times):
            start = time.perf_counter()
            for _ in range(calls):
                contender()
            record.append((time.perf_counter() - start) / calls)
    return [statistics.median(record[1:]) for record in times]  # the first round warms up


def paired_ratios(contenders: Sequence[Callable[[], object]], calls: int, seconds: float) -> tuple[float, list[float]]:
    """The first one's seconds a call, and each other's time over it: medians over rounds in a changing order."""
    rounds: list[list[float]] = []
    end = time.perf_counter() + seconds
    for order in itertools.cycle(itertools.permutations(range(len(contenders)))):
        times = [0.0] * len(contenders)
        for position in order:
            start = time.perf_counter()
            for _ in range(calls):
                contenders[position]()
            times[position] = (time.perf_counter() - start) / calls
        rounds.append(times)
        if len(rounds) > 12 and time.perf_counter() > end:
            break
    first, *others = zip(*rounds[1:])
    return statistics.median(first), [statistics.median(a / b for a, b in zip(other, first)) for other in others]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
