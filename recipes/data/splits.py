"""Which of a source's splits is trained on, and which is tested on."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

#: Names of one split. The first is what ``split=`` may call any of them.
TRAINING, TEST, VALIDATION = ("train", "training"), ("test", "testing"), ("val", "valid", "validation")
DEVELOPMENT = ("dev", "development", "eval", "evaluation")
#: The name of images that came in no split.
WHOLE = "all"


class Choice(NamedTuple):
    train: str | None
    #: None: a fifth of ``train``.
    test: str | None
    notes: list[str]


def named(found: Collection[str], *wanted: str) -> str | None:
    """The first of ``wanted`` that is among ``found``, in any case."""
    return next((name for each in wanted for name in found if name.lower() == each.lower()), None)


def choose(
    source: str, found: Collection[str], split: str | None, training: bool, usual: Sequence[str] = TEST
) -> Choice:
    """``found`` are the labelled splits. Training tests on one of ``usual`` unless ``split`` says otherwise."""
    train = named(found, *TRAINING, WHOLE)
    others = [name for name in found if name != train]
    if split is not None:
        synonyms = next((each for each in (TRAINING, TEST, VALIDATION) if split == each[0]), ())
        if (test := split if split in found else named(found, split, *synonyms)) is None:
            raise ValueError(f"split={split} is not among the labelled splits of {source}: {', '.join(found)}")
        return Choice(train if training else None, test, [])
    test = named(others, *(usual if training else (*TEST, *VALIDATION, *DEVELOPMENT)))
    if training:
        unused = [
            f"{name} is left out: a fifth of the training images is the test set, unless split={name}"
            for name in others
        ]
        return Choice(train, test, unused if test is None else [])
    if test is None and (others or train is None):
        raise ValueError(f"{source} has no test split: choose one with split=. It has {', '.join(found) or 'none'}")
    return Choice(None, test or train, [])
