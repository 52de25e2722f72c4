"""Making Ctrl-C wait for a moment, while a step does what could not be undone halfway."""

# The public `signal` converts each handler to an enum and back, which would take a tenth of a tiny step.
from _signal import SIGINT, getsignal, signal
from typing import Any


class HeldInterrupt:
    """Between :meth:`hold` and :meth:`release`, the first Ctrl-C is only noted. A second one gets through."""

    _handler: Any = None
    _noted: tuple[Any, ...] = ()

    def hold(self) -> None:
        if self._handler is None and callable(handler := getsignal(SIGINT)):
            self._handler = handler
            try:
                signal(SIGINT, self._note)
            except ValueError:  # This is not the main thread, so Ctrl-C does not reach it.
                self._handler = None

    def release(self) -> None:
        """Put the program's own handler back, and call it if Ctrl-C was pressed."""
        if (handler := self._handler) is not None:
            signal(SIGINT, handler)
            noted, self._handler, self._noted = self._noted, None, ()
            if noted:
                handler(*noted)

    def _note(self, *arguments: Any) -> None:
        self._noted = arguments
        signal(SIGINT, self._handler)
