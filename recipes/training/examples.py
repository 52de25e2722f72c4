"""The images that a classifier's run trains, watches and tests on."""

from typing import Any

from ..data import load_images
from ..data.images import ImageData, Split
from ..data.record import FILE, HELD_OUT, DataRecord
from ..runtime.run import Run
from ..schemas.training import Examples


def recorded_examples(run: Run, prepare: Any = None) -> tuple[ImageData, Split, Split]:
    """The data, and the images to train on and to hold out. The run's folder gets their record.

    ``prepare`` is that of :func:`load_images`.
    """
    settings = Examples.of(run.config)
    split = settings.split
    data = load_images(settings.data, compact=True, split=None if split == HELD_OUT else split, prepare=prepare)
    train, held_out = data.hold_out(settings.held_out, settings.train_size)
    record = DataRecord.of(data, train, held_out, split == HELD_OUT)
    data.test = held_out if split == HELD_OUT else data.test
    data.choice = data.choice._replace(test=record.split, notes=data.choice.notes + record.leak(data.test))
    earlier = DataRecord.read(run.resumed) if run.resumed else None
    if earlier is not None and (earlier.classes, earlier.parts["train"]) != (record.classes, record.parts["train"]):
        raise ValueError(f"cannot resume {run.resumed}: its training images have changed. Start a new run")
    if earlier is not None or not run.resumed:  # or what its earlier epochs saw is not known
        run.will_write(FILE)
        run.first_files[FILE] = record.text()
    return data, train, held_out
