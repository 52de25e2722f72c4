"""Running commands side by side, each in a process of its own, so that one that fails takes no other with it."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

from ...reporting.time_estimate import spoken

#: Run by its path, since `python -m` would let a file in the working folder shadow a package.
_WORKER = str(Path(__file__).with_name("worker.py"))
_MOST_WORKERS, _QUIET_SECONDS = 4, 60


class Ended(NamedTuple):
    name: str
    status: int
    output: str
    seconds: float

    @property
    def fault(self) -> str:
        """The last thing that it said, which is where an error stands."""
        if self.status < 0:
            return f"it was ended by signal {-self.status}"
        lines = [line for line in self.output.splitlines() if line.strip()]
        return lines[-1].removeprefix("torch-minimax: ") if lines else f"it ended with status {self.status}"


def side_by_side(
    commands: Mapping[str, Sequence[str]], workers: int | None, say: Callable[[str], None]
) -> Generator[Ended, None, None]:
    """Yields each as it ends. Closing this iterator stops the rest."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = max(1, min(workers or min(cores, _MOST_WORKERS), len(commands)))
    environment = {"OMP_NUM_THREADS": str(max(1, cores // workers)), **os.environ, "PYTHONIOENCODING": "utf-8"}
    running: dict[str, subprocess.Popen[str]] = {}
    left: dict[str, str] = {}
    stopped, began = threading.Event(), time.monotonic()

    def run(name: str) -> Ended:
        command, start, lines = [sys.executable, _WORKER, *commands[name]], time.monotonic(), []
        pipes = subprocess.PIPE, subprocess.PIPE, subprocess.STDOUT
        with subprocess.Popen(command, -1, None, *pipes, env=environment, encoding="utf-8", errors="replace") as child:
            running[name] = child
            if stopped.is_set():
                child.terminate()
            say(f"{name}: started")
            for line in child.stdout or ():
                lines.append(line)
                if line.startswith("Estimated time left"):
                    left[name] = f" (about {line.partition(': ')[2].partition(' for ')[0]} left)"
            status = child.wait()
        del running[name]
        return Ended(name, status, "".join(lines), time.monotonic() - start)

    with ThreadPoolExecutor(workers) as pool:
        waiting = {pool.submit(run, name) for name in commands}
        try:
            while waiting:
                done, waiting = wait(waiting, _QUIET_SECONDS, FIRST_COMPLETED)
                yield from (each.result() for each in done)
                if not done:
                    ended = f"{len(commands) - len(waiting)} of {len(commands)} experiments have ended"
                    busy = ", ".join(name + left.get(name, "") for name in running.copy())
                    say(f"After {spoken(time.monotonic() - began)}, {ended}; running {busy}")
        finally:
            stopped.set()
            pool.shutdown(wait=False, cancel_futures=True)
            for child in running.copy().values():
                child.terminate()
