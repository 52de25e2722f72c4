"""Noticing that the user has loaded other weights between two steps.

It matters to the methods that keep a copy of earlier weights, such as an anchor. A write in place through ``.data``
changes neither a tensor's version nor its address, and is not noticed.
"""

import torch

from ..tensors.private import writes_to
from ..tensors.ranks import local_part
from ..tensors.vector import PLAIN_TYPES, Vector


class Fingerprint:
    """The versions, addresses and norms of some tensors. Taking it reads them once, with no wait for the device."""

    def __init__(self, params: Vector) -> None:
        self._params = params
        self._marks, self._norms = self._cheap_marks(), Vector(map(local_part, params)).norms()
        self._kinds = {(param.dtype, param.device) for param in params}

    def _cheap_marks(self) -> tuple[int, list[int]]:
        return writes_to(self._params), [param.data_ptr() for param in self._params if type(param) in PLAIN_TYPES]

    def changed(self) -> bool:
        """Whether the values differ now. Those that were swapped out and back, or only cast or moved, do not."""
        if self._cheap_marks() == self._marks or self._norms.is_meta:
            return False
        now = Fingerprint(self._params)
        tolerance = 4 * max((torch.finfo(dtype).eps for dtype, _ in now._kinds ^ self._kinds), default=0.0)
        return not torch.allclose(now._norms.cpu().double(), self._norms.cpu().double(), tolerance, 0.0, True)
