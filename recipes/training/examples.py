"""The images that a classifier's run trains, watches and tests on."""

from dataclasses import dataclass

from ..data import load_images
from ..data.images import ImageData, Split
from ..data.record import FILE, HELD_OUT, DataRecord
from ..runtime.run import Run


@dataclass
class Examples:
    data: ImageData
    train: Split
    held_out: Split
    record: DataRecord

    @classmethod
    def of(cls, run: Run) -> "Examples":
        config = run.config
        split = config.get("split")
        data = load_images(config.data, compact=True, split=None if split == HELD_OUT else split)
        train, held_out = data.hold_out(config.held_out, config.train_size)
        record = DataRecord.of(data, train, held_out, split == HELD_OUT)
        data.test = held_out if split == HELD_OUT else data.test
        data.choice = data.choice._replace(test=record.split, notes=data.choice.notes + record.leak(data.test))
        earlier = DataRecord.read(run.resumed) if run.resumed else None
        if earlier is not None and (earlier.classes, earlier.parts["train"]) != (record.classes, record.parts["train"]):
            raise ValueError(f"cannot resume {run.resumed}: its training images have changed. Start a new run")
        return cls(data, train, held_out, record)

    def keep_record(self, run: Run) -> None:
        """A resumed run that has none cannot know what its earlier epochs saw."""
        if not run.resumed or (run.folder / FILE).exists():
            run.write(FILE, self.record.text())
