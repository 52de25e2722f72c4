"""The command in a process of its own, forked from one that has paid for the imports once."""

import itertools
import multiprocessing
import os
import signal
import sys
import tempfile
from pathlib import Path

import torch
from torch_minimax.recipes.cli import main
from torch_minimax.recipes.experiments import adversarial_training

PLACES = {
    "pass": (adversarial_training.RobustClassifier, "objective"),
    "write": (torch, "save"),
    "evaluation": (adversarial_training.Judge, "verdict"),
}


def forked(folder, *arguments, death=None):
    """The exit code and the errors. With ``death="SIGNAL PLACE COUNT"`` it signals itself at that moment."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([adversarial_training.__name__])
    with tempfile.TemporaryDirectory() as place:
        errors = Path(place, "errors")
        process = context.Process(target=_command, args=(folder, arguments, death, errors))
        process.start()
        process.join(200)
        process.kill()
        return process.exitcode, errors.read_text()


def _command(folder, arguments, death, errors):
    os.chdir(folder)
    os.dup2(os.open(errors, os.O_WRONLY | os.O_CREAT), 2)
    sys.argv = ["torch-minimax", *arguments]
    if death:
        _arrange(*death.split())
    main()


def _arrange(name, place, count):
    original, calls = getattr(*PLACES[place]), itertools.count(1)

    def dying(*args, **kwargs):
        if next(calls) == int(count):
            if place == "write":
                args[1].write(b"half a checkpoint")
                args[1].flush()
            os.kill(os.getpid(), getattr(signal, name))
        return original(*args, **kwargs)

    setattr(*PLACES[place], dying)
