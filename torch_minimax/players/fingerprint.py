"""Noticing that the user has loaded other weights between two steps.

It matters to the methods that keep a copy of earlier weights, such as an anchor. Writes through ``.data`` leave no
trace in a tensor's version, and are not noticed.
"""

from ..tensors.private import writes_to
from ..tensors.ranks import local_part
from ..tensors.vector import Vector


class Fingerprint:
    """The versions and the norms of some tensors. Taking it reads them once, and does not wait for the device."""

    def __init__(self, params: Vector) -> None:
        self._params, self._writes = params, writes_to(params)
        self._norms = Vector(map(local_part, params)).norms()

    def changed(self) -> bool:
        """Whether the values differ now. Weights that were swapped out and back, as for evaluation, do not."""
        if writes_to(self._params) == self._writes or self._norms.is_meta:
            return False
        return Fingerprint(self._params)._norms.tolist() != self._norms.tolist()
