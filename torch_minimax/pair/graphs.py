"""What a loss's graph reads: which players, which other tensors, and whether any has moved since.

Autograd notices a forward pass made before its inputs moved only if the pass saved a moved tensor. After a flip, a sum
or a mask it differentiates the old values without a word. So each node that reads a player's tensor is stamped with
that tensor's version, and a later pass that meets the node again compares.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..errors import GradientWarning, warn
from ..players.side import Side
from ..tensors.private import confirm_retainable, is_spent, version

INTO_THE_CLOSURE = (
    "Move that computation (a forward pass, a flip, a softmax) into the closure. "
    "If old values are what you mean, .detach() them"
)
_grad_fn = attrgetter("grad_fn")
_MADE_BY = "torch_minimax.call"
_creation_hook = getattr(torch.autograd.graph, "node_creation_hook", None)  # Older torch has none.


class StaleGraphError(RuntimeError):
    """A loss was computed from a tensor that has moved since."""

    @classmethod
    def of(cls, player: Side) -> StaleGraphError:
        return cls(
            f"the loss uses a tensor that was computed from {_tensors_of(player)} before they moved, "
            f"so it holds old values. {INTO_THE_CLOSURE}"
        )


def _tensors_of(player: Side) -> str:
    return "the perturbed inputs from visit()" if player.local else f"the {player.role} player's parameters"


def nodes_under(roots: Sequence[Any]) -> Iterator[Any]:
    """These autograd nodes and all that they depend on, but for the leaves'."""
    return iter(_walk(roots)[0])


def _walk(roots: Sequence[Any]) -> tuple[list[Any], list[tuple[Any, Tensor]]]:
    """The nodes, and each pair of a node and a leaf that it reads. A node with a ``variable`` stands for that leaf."""
    nodes, readers = list(filter(None, roots)), []
    seen = {None, *nodes}
    for node in nodes:
        for child, _ in node.next_functions:
            if hasattr(child, "variable"):
                readers.append((node, child.variable))
                if not child.next_functions:
                    continue
            if child not in seen:
                seen.add(child)
                nodes.append(child)
    return nodes, readers


def reads(loss: Tensor, player: Side) -> bool:
    return any(id(leaf) in player.roster.ids for _, leaf in _walk([loss.grad_fn])[1])


def awaits_backward(node: Any, players: Sequence[Side] = ()) -> bool:
    """Whether a loss reaches a player along a path that holds saved tensors, none of which a backward pass freed."""
    paths = [(node, False)]
    seen = set(paths)
    for end, holds in paths:
        if hasattr(end, "variable"):
            if holds and (not players or any(id(end.variable) in player.roster.ids for player in players)):
                return True
        elif end is not None and not (spent := is_spent(end)):
            steps = {(child, holds or spent is not None) for child, _ in end.next_functions} - seen
            seen |= steps
            paths += steps
    return False


class Reach(NamedTuple):
    """What some losses depend on."""

    #: Each node that reads a leaf, and that leaf.
    readers: list[tuple[Any, Tensor]]
    #: The leaves that belong to neither player.
    outside: list[Tensor]
    #: Torch lets the graph be differentiated twice.
    retainable: bool


class GraphWatch:
    """Reads each loss's graph, for a fraction of a microsecond an edge."""

    def __init__(self) -> None:
        #: A graph had a node written in Python, which may hand out the same memory in every pass.
        self.reuses_memory = False
        #: The positional closure returned two losses, or has not been called yet.
        self.two_losses = True
        #: Tensors outside both players have been given gradients.
        self.has_outside = False
        #: The mark on the nodes of the latest call, or None if they have none.
        self.mark: object = None

    def __reduce__(self) -> Any:
        return GraphWatch, ()

    def marking(self) -> AbstractContextManager[Any]:
        """A context for a closure's call. If torch can, it marks the nodes that the call makes."""
        if _creation_hook is None:
            return nullcontext()
        call = self.mark = object()
        return _creation_hook(lambda node: node.metadata.__setitem__(_MADE_BY, call))

    def inspect(self, losses: Sequence[Tensor], players: Sequence[Side]) -> Reach:
        """Raise if a loss is stale."""
        nodes, readers = _walk(list(map(_grad_fn, losses)))
        outside: dict[int, Tensor] = {}
        primal, dual, retainable = players[0].roster.ids, players[1].roster.ids, True
        for node in nodes:
            if isinstance(node, BackwardCFunction):
                self.reuses_memory = True
                retainable &= confirm_retainable(node)
        for node, leaf in readers:
            if (key := id(leaf)) not in primal and key not in dual:
                outside[key] = leaf
            elif node.metadata.setdefault(key, now := version(leaf)) != now and not hasattr(node, "variable"):
                raise StaleGraphError.of(players[key in dual])
        return Reach(readers, list(outside.values()), retainable)

    def read_earlier(self, reach: Reach, ids: set[int]) -> bool:
        """Whether a node that the last call may not have made reads one of the tensors with these ids."""
        call = self.mark
        return any(
            id(leaf) in ids and not (call and node.metadata.get(_MADE_BY) is call) for node, leaf in reach.readers
        )

    def warn_if_made_before(self, reach: Reach, moved: Sequence[Side]) -> None:
        """Warn if the loss reads a moved player through a node that the closure's call did not make.

        No earlier pass has stamped such a node, so it may be stale without our knowing. This is not an error, because
        a node that the closure made on another thread looks the same.
        """
        for player in moved:
            if self.mark and self.read_earlier(reach, player.roster.ids):
                warn(
                    f"the loss uses a tensor that was computed from {_tensors_of(player)} outside the closure, or on "
                    f"another thread. If that was before the step, they have moved since. {INTO_THE_CLOSURE}",
                    GradientWarning,
                )
