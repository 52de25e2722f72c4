"""Each converted loop's time over that of the same loop written by hand."""

from argparse import Namespace
from collections.abc import Iterator, Sequence

import torch

from ..common.timing import paired_ratios, print_table
from .user_loops import LOOPS

#: Channels in the first layer, and the batch size: DCGAN's own, and so few that only the fixed cost shows.
SIZES = ((64, 64), (4, 8))


def _rows() -> Iterator[Sequence[object]]:
    for name, loop in LOOPS.items():
        row: list[object] = [name]
        for size in SIZES:
            steps = [loop(*size).by_hand(), loop(*size).converted(check_finite=False), loop(*size).converted()]
            seconds, ratios = paired_ratios(
                [each.__next__ for each in steps], loop.period, seconds=30 if size == SIZES[0] else 5
            )
            row += [f"{1000 * seconds:.1f}", *ratios]
        yield row


def run(arguments: Namespace) -> None:
    torch.set_flush_denormal(True)  # or the times would depend on where each run's rounding has taken it
    columns = ["by hand, ms", "unchecked", "checked"]
    print_table(["loop", *columns, *(f"tiny: {column}" for column in columns)], _rows())
    torch.set_flush_denormal(False)
