"""The keys under ``data``, which depend on the reader that ``data._target_`` names."""

from collections.abc import Mapping
from typing import Any

from .arguments import OURS, Target
from .kinds import COUNT, FLAG, NAME, NON_NEGATIVE, PATH, REAL, Either, Kind, ListOf, Maybe, MisfitError, OneOf, Text
from .section import Key, OnResume, Section


class _Cell(Kind[str | float]):
    """A label. Numbers stay numbers, and a table may say true and false."""

    words = "a name or a number"
    types: tuple[type, ...] = str, int, float, bool

    def read(self, key: str, value: Any) -> str | float:
        if type(value) not in self.types:
            raise MisfitError(key, self.words, value)
        return value


class _Column(_Cell):
    words, types = "a name or a position", (str, int)


_CELLS, _COLUMNS = (Maybe(Either(kind, ListOf(kind))) for kind in (_Cell(), _Column()))


class Data(Target):
    """Every data set."""

    name = Key(NAME, "what reports and figures call it", "data", passed=False)
    root = Key(Maybe(PATH), "the folder that holds it", None, OnResume.MAY_MOVE)
    epsilon = Key(Maybe(NON_NEGATIVE), "its usual L∞ radius, and the default of `epsilon`", None, passed=False)
    preset = Key(Maybe(NAME), "the default of `preset`", None, OnResume.OF_THE_COMMAND, passed=False)
    eval_images = Key(Maybe(COUNT), "the default of `eval.images` under `eval=ensemble`", None, passed=False)
    positive = Key(_CELLS, "the classes, by number, that `dro` separates from the rest", None, passed=False)

    @classmethod
    def variant(cls, given: Mapping[str, Any]) -> Any:
        target = str(given.get("_target_"))
        reader = _READERS.get(".".join(target.split(".")[-2:]), Data)
        return reader if target.startswith(OURS) or reader is Table else Data

    @classmethod
    def variants(cls) -> list[type[Section]]:
        return [Data, *_READERS.values()]

    def reader(self) -> dict[str, Any]:
        """The ``_target_`` with its arguments."""
        keys = self.declared()
        return {name: value for name, value in self.items() if name not in keys or keys[name].passed}


class ImageFolder(Data):
    """`data=folder`"""

    size = Key(Maybe(Either(COUNT, ListOf(COUNT, 2))), "resize to this side, or to [height, width]", None)
    channels = Key(Maybe(OneOf(1, 3)), "null: 1 if every image is grey", None)
    background = Key(Text("a colour"), "what lies behind transparent pixels", None)
    memory_gb = Key(NON_NEGATIVE, "more pixels than this are streamed from a temporary file", None, OnResume.MAY_MOVE)


class Archive(Data):
    """`data=npz`"""

    path = Key(Maybe(PATH), "the archive, from `data.root` if that is given", None)
    range = Key(Maybe(ListOf(REAL, 2)), "what is mapped to [0, 1]; null: [0, 255] for integers, else [0, 1]", None)
    num_classes = Key(Maybe(Either(COUNT, ListOf(NAME))), "or their names; null: the largest label plus 1", None)
    layout = Key(Maybe(OneOf("nchw", "nhwc")), "where the channels are, if the shape leaves it open", None)


class KnownIdx(Data):
    """`data=mnist` and `data=fashion_mnist`"""

    dataset = Key(NAME, "torchvision's name for it")


class AnyIdx(Data):
    """`data=idx`"""

    prefix = Key(Maybe(NAME), "what the files' names or paths start with, if `data.root` holds several sets", None)


class Table(Data):
    """Tables, for `dro`"""

    path = Key(Maybe(PATH), "a LIBSVM or CSV file; null: generated rows", None)
    test_path = Key(Maybe(PATH), "null: a fifth of the rows is held out", None)
    positive = Key(_CELLS, "the labels that count as +1; null: the larger of two", None)
    label_column = Key(Maybe(_Column()), "of the labels; 0 is the first and -1 the last. null: it is found", None)
    drop_columns = Key(_COLUMNS, "columns to leave out, such as ids", None)
    header = Key(Maybe(FLAG), "whether the first line names the columns", None)
    decimal = Key(Maybe(OneOf(".", ",")), "the decimal mark", None)
    encoding = Key(Maybe(NAME), "for a file that is neither UTF-8 nor marked UTF-16", None)


#: By the end of the reader's import path, which every release has kept.
_READERS: dict[str, type[Data]] = {
    "folder.load": ImageFolder,
    "npz.load": Archive,
    "idx.load": KnownIdx,
    "idx.load_any": AnyIdx,
    "tables.load": Table,
}
