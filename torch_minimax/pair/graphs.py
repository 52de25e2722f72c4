"""Reading a loss's graph for mistakes that autograd lets through.

The main one is a forward pass made before its inputs moved. Autograd notices only if the pass saved a moved tensor.
After a flip, a sum or a mask it differentiates the old values without a word.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..players import Player
from ..tensors.private import backward_clock, confirm_retainable, graph_clock, is_spent, made_at, writes_to


class StaleGraphError(RuntimeError):
    """``node`` is the one that seems to have read a parameter before it moved, if that is known."""

    def __init__(self, message: str, node: Any = None) -> None:
        super().__init__(message)
        self.node = node

    def __reduce__(self) -> Any:
        return RuntimeError, self.args

    @classmethod
    def of(cls, player: Player, node: Any = None) -> StaleGraphError:
        what = "the perturbed inputs from visit()" if player.local else f"the {player.role} player's parameters"
        return cls(
            f"the loss uses a tensor that was computed from {what} before they moved, so it holds old values. "
            "Move that computation (a forward pass, a flip, a softmax) into the closure. "
            "If old values are what you mean, .detach() them",
            node,
        )


def nodes_under(roots: Sequence[Any]) -> Iterator[Any]:
    """These autograd nodes and all that they depend on, but for the leaves'."""
    stack = [root for root in roots if root is not None]
    seen = set(stack)
    while stack:
        yield (node := stack.pop())
        for child, _ in node.next_functions:
            if child is not None and child not in seen and not hasattr(child, "variable"):
                seen.add(child)
                stack.append(child)


def awaits_backward(node: Any) -> bool:
    """Whether a loss, or a term of a sum of losses, has a graph of which no backward pass has freed anything."""
    terms, unspent = [node], False
    while terms and not unspent:
        if (term := terms.pop()) is not None and term.name().startswith("AddBackward"):
            terms += [child for child, _ in term.next_functions]
            continue
        for spent in map(is_spent, nodes_under([term])):
            unspent = unspent if spent is None else not spent
            if spent:
                break
    return unspent


class GraphWatch:
    """Walks a loss's graph for nodes that are older than the last move of a parameter that they read.

    A walk costs a few microseconds a node, so it is made where it can find something new: for a graph of an
    unfamiliar size, in the first steps, now and then, and always once a model is compiled.
    """

    def __init__(self) -> None:
        #: A graph had a node written in Python, which may hand out the same memory in every pass.
        self.reuses_memory = False
        #: The positional closure returned two losses, or has not been called yet.
        self.two_losses = True
        #: The closure builds its graph on other threads, whose clocks cannot be read.
        self.blind = False
        #: The last graph that was inspected had not been seen lately.
        self.unfamiliar = True
        self._steps, self._thread = 0, 0
        self._moved_at: dict[Player, int] = {}
        self._writes: dict[Player, int] = {}
        self._findings: dict[Any, bool] = {}
        self._opened_at = self._closed_at = -1

    def __reduce__(self) -> Any:
        return GraphWatch, ()  # its clock readings mean nothing to a copy

    def open(self, players: Sequence[Player]) -> None:
        if self._thread != threading.get_ident():  # each thread has its own clock
            self._thread, self._moved_at = threading.get_ident(), {}
        self._opened_at = graph_clock()
        if self._steps < 4 or self._steps % 64 == 0:
            self._findings.clear()
        self._writes = {player: writes_to(player.params) for player in players}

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
        if self._opened_at == self._closed_at:
            return None
        return next((player for player, time in self._moved_at.items() if time >= self._opened_at), None)

    def inspect(self, losses: Sequence[Tensor], later: Sequence[Player] = ()) -> bool:
        """Raise if a loss is stale. Returns whether ``later`` players may need a part of its graph that came before."""
        # A loop makes the same graphs again and again, and the numbers of their nodes tell them apart.
        shape = self._opened_at - self._closed_at, graph_clock() - self._opened_at, len(later), self.suspect()
        self.unfamiliar = shape not in self._findings
        if self.unfamiliar or self.reuses_memory:
            self._findings[shape] = self._walk(losses, later)
        return self._findings[shape]

    def _walk(self, losses: Sequence[Tensor], later: Sequence[Player]) -> bool:
        latest = max([self._opened_at, *self._moved_at.values()])
        old_readers: list[tuple[int, Tensor, Any]] = []
        for node in nodes_under([loss.grad_fn for loss in losses]):
            if isinstance(node, BackwardCFunction):
                self.reuses_memory = True
                confirm_retainable(node)
            if (made := made_at(node)) < latest:
                old_readers += [
                    (made, leaf.variable, node) for leaf, _ in node.next_functions if hasattr(leaf, "variable")
                ]

        def read_before(player: Player, time: int) -> list[tuple[int, Tensor, Any]]:
            params = set(player.params if old_readers else ())
            return [(made, leaf, node) for made, leaf, node in old_readers if made < time and leaf in params]

        # A gradient penalty's nodes are made by the device's own thread, so their numbers say nothing of their age.
        foreign_below = cache(backward_clock)
        for player, time in () if self.blind else self._moved_at.items():
            for made, leaf, node in read_before(player, time):
                if made >= foreign_below(leaf.device):
                    raise StaleGraphError.of(player, node)
        return any(read_before(player, self._opened_at) for player in later)
