"""The command, in a process that ends when the one that started it does. Otherwise it would keep its folder locked."""

import os
import threading

from torch_minimax.recipes.cli import main


def _end_with_parent() -> None:
    os.read(0, 1)  # The parent writes nothing, and the pipe closes when it ends.
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    main()
