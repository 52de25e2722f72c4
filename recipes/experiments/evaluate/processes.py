"""The device that an evaluation runs on, or the several that share its images."""

from typing import Any

import torch

from ...runtime.devices import trainer_guard
from ...runtime.run import Run
from ...schemas.classifiers import Evaluate


class Processes:
    """With several devices, each has a process that runs the whole command, as in training."""

    def __init__(self, settings: Evaluate) -> None:
        self._fabric: Any = None
        machines = settings.trainer
        if machines is None or (machines.accelerator, machines.devices, machines.num_nodes) == ("auto", 1, 1):
            self.device = device_named(settings.device)
            return
        from lightning.fabric import Fabric  # It is slow to import, and one device has no need of it.

        if settings.device != "auto" and (
            ":" in settings.device or machines.accelerator not in ("auto", settings.device)
        ):
            raise ValueError(f"device={settings.device} and trainer both choose the device: leave out device")
        accelerator = machines.accelerator if settings.device == "auto" else settings.device
        with trainer_guard():
            self._fabric = Fabric(accelerator=accelerator, devices=machines.devices, num_nodes=machines.num_nodes)
        self.device = self._fabric.device

    def start(self, run: Run) -> None:
        """Call it once every check has passed, so that a mistake is reported by one process."""
        run.provenance.ran_on(self.device, 1 if self._fabric is None else self._fabric.world_size)
        if self._fabric is not None:
            with trainer_guard():
                self._fabric.launch()
            run.begin()  # It may delete an earlier run's checkpoints, which no other rank must have opened by then.
            self._fabric.barrier()


def device_named(name: str) -> torch.device:
    try:
        chosen = torch.accelerator.current_accelerator(check_available=True) if name == "auto" else name
        return torch.empty(0, device=chosen or "cpu").device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device={name} cannot be used: {error}") from error
