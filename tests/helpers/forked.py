"""The command, sending itself a signal at a chosen moment: `dying_command.py SIGNAL PLACE COUNT key=value ...`."""

import itertools
import os
import signal
import sys

import torch
from torch_minimax.recipes.cli import main
from torch_minimax.recipes.experiments import adversarial_training

if __name__ == "__main__":
    name, place, count = sys.argv[1:4]
    del sys.argv[1:4]
    owner, attribute = {
        "pass": (adversarial_training.RobustClassifier, "objective"),
        "write": (torch, "save"),
        "evaluation": (adversarial_training.Judge, "verdict"),
    }[place]
    original, calls = getattr(owner, attribute), itertools.count(1)

    def dying(*args, **kwargs):
        if next(calls) == int(count):
            if place == "write":
                args[1].write(b"half a checkpoint")
                args[1].flush()
            os.kill(os.getpid(), getattr(signal, name))
        return original(*args, **kwargs)

    setattr(owner, attribute, dying)
    main()
