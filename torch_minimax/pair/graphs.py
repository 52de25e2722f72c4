"""Noticing a forward pass that was made before its inputs moved.

Autograd notices only if the pass saved a moved tensor. After a flip, a sum or a mask it differentiates the old
values without a word.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..players import Player
from ..tensors.private import confirm_retainable, graph_clock, made_at, writes_to


def stale_error(player: Player) -> RuntimeError:
    what = "the perturbed inputs from visit()" if player.local else f"the {player.role} player's parameters"
    return RuntimeError(
        f"the loss uses a tensor that was computed from {what} before they moved, so it holds old values. "
        "Move that computation (a forward pass, a flip, a softmax) into the closure. "
        "If old values are what you mean, .detach() them"
    )


class GraphWatch:
    """Walks a loss's graph for nodes that are older than the last move of a parameter that they read.

    A walk costs a few microseconds a node, so it is made where it can find something new: when an unfamiliar graph
    was built since the last step, in the first steps, now and then, and always once a model is compiled.
    """

    def __init__(self) -> None:
        #: A graph had a node written in Python, which may hand out the same memory in every pass.
        self.reuses_memory = False
        #: The positional closure returned two losses, or has not been called yet.
        self.two_losses = True
        self._steps, self._thread = 0, 0
        self._moved_at: dict[Player, int] = {}
        self._writes: dict[Player, int] = {}
        self._verdicts: dict[Any, bool] = {}
        self._opened_at = self._closed_at = -1
        self._routine = self._prebuilt = False

    def __reduce__(self) -> Any:
        return GraphWatch, ()  # its clock readings mean nothing to a copy

    def open(self, players: Sequence[Player]) -> None:
        if self._thread != threading.get_ident():  # each thread has its own clock
            self._thread, self._moved_at = threading.get_ident(), {}
        self._opened_at = graph_clock()
        self._prebuilt = self._opened_at != self._closed_at
        self._routine = self._steps < 4 or self._steps % 64 == 0
        if self._routine:
            self._verdicts.clear()
        self._writes = {player: writes_to(player.params) for player in players} if self.active else {}

    @property
    def active(self) -> bool:
        return self._routine or self._prebuilt or self.reuses_memory

    def note_moves(self) -> None:
        """Call it before each pass."""
        for player, before in self._writes.items():
            if (writes := writes_to(player.params)) != before:
                self._writes[player], self._moved_at[player] = writes, graph_clock()

    def close(self, moved: Sequence[Player]) -> None:
        self._steps, self._closed_at, self._writes = self._steps + 1, graph_clock(), {}
        self._moved_at.update(dict.fromkeys(moved, self._closed_at))

    def suspect(self) -> Player | None:
        """A player that has moved in this step, if a graph was built before it."""
        moved = [player for player, time in self._moved_at.items() if time >= self._opened_at]
        return moved[0] if self._prebuilt and moved else None

    def inspect(self, losses: Sequence[Tensor], later: Sequence[Player] = ()) -> bool:
        """Raise if a loss is stale. Returns whether ``later`` players may need a part of its graph that came before."""
        if not self.active:
            return False
        # A loop makes the same graphs again and again, and the numbers of their nodes tell them apart.
        shape = self._opened_at - self._closed_at, graph_clock() - self._opened_at, len(later), self.suspect()
        if self._routine or self.reuses_memory or shape not in self._verdicts:
            self._verdicts[shape] = self._walk(losses, later)
        return self._verdicts[shape]

    def _walk(self, losses: Sequence[Tensor], later: Sequence[Player]) -> bool:
        latest = max([self._opened_at, *self._moved_at.values()])
        oldest_reader: dict[Tensor, int] = {}
        stack: list[Any] = [loss.grad_fn for loss in losses if loss.grad_fn is not None]
        seen = set(stack)
        while stack:
            made = made_at(node := stack.pop())
            if isinstance(node, BackwardCFunction):
                self.reuses_memory = True
                confirm_retainable(node)
            for child, _ in node.next_functions:
                if hasattr(child, "variable"):
                    if made < latest:
                        oldest_reader[child.variable] = min(made, oldest_reader.get(child.variable, made))
                elif child is not None and child not in seen:
                    seen.add(child)
                    stack.append(child)

        def read_before(player: Player, time: int) -> bool:
            return bool(oldest_reader) and any(oldest_reader.get(param, time) < time for param in player.params)

        for player, time in self._moved_at.items():
            if read_before(player, time):
                raise stale_error(player)
        return any(read_before(player, self._opened_at) for player in later)
