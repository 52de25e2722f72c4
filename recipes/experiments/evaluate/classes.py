"""Which of a model's outputs stands for each of the data's classes."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from ...data.images import ImageData, Split

#: For each class that has test images, by its position in the data, its output.
Outputs = dict[int, int]
#: How much more accurate another numbering must make the model to replace the usual one.
_CLEARLY_BETTER = 0.1
_WORDNET = re.compile(r"n\d{8}")
_REMEDY = "classes=[names of the outputs], classes={class:output,...} or classes=FILE"


def in_order_of_outputs(
    data: ImageData, size: int, names: Sequence[Sequence[str]], given: Any, accuracy: Callable[[Split], float]
) -> None:
    """Relabel ``data.test`` for a model with ``size`` outputs, which goes by ``names`` if it knows any."""
    present = {label: data.classes[label] for label in data.test.labels.unique().tolist()}
    given, numbered = _read(given), all(name.isdecimal() for name in data.classes)
    if isinstance(given, dict) and _names_each_output(given, size) and not (names and numbered):
        given = [given[str(output)] for output in range(size)]
    if isinstance(given, list):
        if len(given) != size:
            raise ValueError(f"classes names {len(given)} outputs, but the model has {size}")
        names = [[*map(str, reversed(name))] if isinstance(name, list) else [str(name)] for name in given]
    index = _Index(names)
    if isinstance(given, dict):
        outputs = {label: _mapped(name, given, index, size) for label, name in present.items()}
    elif (given is not None and not numbered) or all(map(index.knows, present.values())):
        outputs = {label: index.output(name) for label, name in present.items()}
    else:
        if names and not numbered and (size != len(data.classes) or any(map(index.knows, present.values()))):
            index.output(next(name for name in present.values() if not index.knows(name)))
        outputs = _by_position(data, present, size, numbered, accuracy)
        if names and not numbered:
            data.choice.notes.append("the model's outputs have other names, so classes go by their order. See classes=")
    shown = [each[0] for each in names] or [f"output {output}" for output in range(size)]
    for label, output in outputs.items():
        if not (names and present[label].isdecimal()) and not _WORDNET.fullmatch(present[label]):
            shown[output] = present[label]
    data.test, data.classes = _relabelled(data.test, outputs), shown


class _Index:
    def __init__(self, names: Sequence[Sequence[str]]) -> None:
        self._exact, self._loose = defaultdict(set), defaultdict(set)  # type: dict[str, set[int]], dict[str, set[int]]
        for output, synonyms in enumerate(names):
            for name in synonyms:
                self._exact[name].add(output)
                self._loose[_plain(name)].add(output)

    def knows(self, name: str) -> bool:
        return _plain(name) in self._loose

    def output(self, name: str) -> int:
        if len(found := self._exact.get(name) or self._loose.get(_plain(name), set())) == 1:
            return next(iter(found))
        close = get_close_matches(_plain(name), self._loose)
        problem = f"outputs {sorted(found)} are all" if found else "none of the model's outputs is"
        hint = f" (near it: {', '.join(close)})" if close and not found else ""
        wordnet = ", or pip install timm for WordNet's ids" if _WORDNET.fullmatch(name) else ""
        raise ValueError(f"{problem} called {name}{hint}. Give {_REMEDY}{wordnet}")


def _plain(name: str) -> str:
    return " ".join(re.split(r"[\s_-]+", name.casefold()))


def _read(given: Any) -> Any:
    """As a list of names, a mapping from names, or None."""
    if OmegaConf.is_config(given):
        given = OmegaConf.to_container(given)
    elif given is not None and not isinstance(given, (list, dict)):
        if not (path := Path(str(given)).expanduser()).is_file():
            raise FileNotFoundError(f"classes={given} is not a file. Give {_REMEDY}")
        text = path.read_text(encoding="utf-8-sig").strip()
        try:
            given = json.loads(text) if text.startswith(("[", "{")) else [line.strip() for line in text.splitlines()]
        except ValueError as error:
            raise ValueError(f"classes={path} is not valid JSON: {error}") from error
    return {str(name): output for name, output in given.items()} if isinstance(given, Mapping) else given


def _names_each_output(given: dict[str, Any], size: int) -> bool:
    """As Hugging Face's id2label and ImageNet's class index do."""
    return given.keys() == set(map(str, range(size))) and not any(str(each).isdecimal() for each in given.values())


def _mapped(name: str, given: dict[str, Any], index: _Index, size: int) -> int:
    if name not in given:
        raise ValueError(f"classes gives no output for the class {name}")
    if isinstance(output := int(given[name]) if str(given[name]).isdecimal() else given[name], str):
        return index.output(output)
    if not (isinstance(output, int) and 0 <= output < size):
        raise ValueError(f"classes maps {name} to {output}, but the model's outputs are 0 to {size - 1}")
    return output


def _by_position(
    data: ImageData, present: dict[int, str], size: int, numbered: bool, accuracy: Callable[[Split], float]
) -> Outputs:
    """Numbers may stand for the outputs in three ways. Where several fit, the model's clean accuracy tells which."""
    usual = "in alphabetical order" if data.classes == sorted(data.classes) and not _counts_up(data) else "in order"
    ways = {usual: {label: label for label in present}}
    if numbered:
        for way, first in (("in the order of their numbers, from 0", 0), ("in the order of their numbers, from 1", 1)):
            if (outputs := {label: int(name) - first for label, name in present.items()}) not in ways.values():
                ways[way] = outputs
    ways = {way: outputs for way, outputs in ways.items() if all(0 <= each < size for each in outputs.values())}
    if not ways:
        raise ValueError(f"the model has {size} outputs, but the data has {len(data.classes)} classes. Give {_REMEDY}")
    way = next(iter(ways))
    if len(ways) > 1:
        sample = data.test.sample(500)
        scores = {each: accuracy(_relabelled(sample, outputs)) for each, outputs in ways.items()}
        best = max(scores, key=scores.__getitem__)
        way = best if scores[best] > scores[way] + _CLEARLY_BETTER else way
    if way != usual or size != len(data.classes) or (numbered and not _counts_up(data)):
        shown = ", ".join(f"{present[label]} → {output}" for label, output in list(ways[way].items())[:12])
        data.choice.notes.append(
            f"the model has {size} outputs, and the data's {len(present)} classes are taken {way}: {shown}. "
            f"If that is wrong, give {_REMEDY}"
        )
    return ways[way]


def _counts_up(data: ImageData) -> bool:
    return data.classes == [str(label) for label in range(len(data.classes))]


def _relabelled(split: Split, outputs: Outputs) -> Split:
    return Split(split.images, torch.tensor([outputs[label] for label in split.labels.tolist()]))
