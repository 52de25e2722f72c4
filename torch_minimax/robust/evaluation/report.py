"""What an evaluation found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .storing import read_stored, store

#: The attack that needs no gradients.
BLACK_BOX = "square"
_CLASSES_SHOWN = 20
_KIND = "a saved evaluation"


class ClassAccuracy(NamedTuple):
    """The figures of one class or group."""

    examples: int
    clean_accuracy: float
    robust_accuracy: float

    @property
    def robust_interval(self) -> tuple[float, float]:
        return _wilson(self.robust_accuracy * self.examples, self.examples)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What :func:`evaluate` found. Print it for a table.

    Accuracies are fractions, and intervals are Wilson's, at 95%.
    """

    attacks: tuple[str, ...]
    #: Each example's class, in the order of the data.
    labels: Tensor
    #: For each example, 0 if it is misclassified as it is, else 1 plus the number of attacks that it withstood.
    withstood: Tensor
    #: How many of the robust examples have a gradient of zero or NaN.
    flat: int = 0
    #: With ``keep_inputs``: for each example, the input that fooled the model, or else its own.
    inputs: Tensor | None = None
    #: For a random model, each example's expected accuracy as it is and after each attack. ``withstood`` then goes
    #: by its likelier answer.
    chances: Tensor | None = None
    #: The doubts that arose from the model, the data or the threat.
    notes: tuple[str, ...] = ()
    #: Each example's group, if ``groups`` was given.
    groups: Tensor | None = None
    #: The radius, or the largest of several. With the norm and the limits in words, it names the threat.
    epsilon: float | None = None
    norm: str | None = None
    limits: str = ""
    #: Over all examples. A forward call counts as half a pass, and so does a backward one.
    passes: float = 0.0
    #: How many examples the race broke without gradients, after those had failed.
    broken_by_search: int = 0
    #: A number for each example, by which :func:`compare` knows that it is the same one.
    signatures: Tensor | None = None

    @classmethod
    def joined(cls, parts: Sequence[Evaluation]) -> Evaluation:
        """One evaluation from those of parts of the data, such as each rank's."""
        if len({part.attacks for part in parts}) != 1:
            raise ValueError("joined needs one or more evaluations, all by the same attacks")
        if len(threats := dict.fromkeys(part.threat for part in parts)) != 1:
            raise ValueError(
                f"joined adds up parts of the data under one threat, but these are for {' and for '.join(threats)}. "
                "The examples that withstand two threats are first.robust & second.robust"
            )
        labels, withstood = torch.cat([part.labels for part in parts]), torch.cat([part.withstood for part in parts])
        inputs, groups = _joined([part.inputs for part in parts]), _joined([part.groups for part in parts])
        random = any(part.chances is not None for part in parts)
        chances = torch.cat([part._scores() for part in parts]) if random else None
        notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        sums = {key: sum(getattr(part, key) for part in parts) for key in ("flat", "passes", "broken_by_search")}
        joined = {"labels": labels, "withstood": withstood, "inputs": inputs, "chances": chances, "groups": groups}
        signatures = _joined([part.signatures for part in parts])
        return replace(parts[0], notes=notes, signatures=signatures, **joined, **sums)  # type: ignore[arg-type]

    def save(self, path: str | Path) -> None:
        """Write it to a file of tensors and primitives, which :meth:`load` reads."""
        store(vars(self), Path(path), _KIND)

    @classmethod
    def load(cls, path: str | Path) -> Evaluation:
        """What :meth:`save` wrote. None of the file's code runs."""
        return cls(**read_stored(Path(path), _KIND))

    @property
    def threat(self) -> str:
        """The threat in words."""
        if self.epsilon is None:
            return "a threat that was not recorded"
        return f"{self.norm}, epsilon = {radius_text(self.epsilon)}, {self.limits}"

    @property
    def robust(self) -> Tensor:
        """Whether each labelled example withstood every attack, in the order of the data."""
        return self.withstood > len(self.attacks)

    @property
    def count(self) -> int:
        """The number of examples."""
        return len(self.labels)

    @property
    def clean_accuracy(self) -> float:
        """The share that is classified correctly with no attack."""
        return self._left(0) / self.count

    @property
    def robust_accuracy(self) -> float:
        """The share that withstood every attack."""
        return self._left(len(self.attacks)) / self.count

    @property
    def clean_interval(self) -> tuple[float, float]:
        """The interval of ``clean_accuracy``."""
        return _wilson(self._left(0), self.count)

    @property
    def robust_interval(self) -> tuple[float, float]:
        """The interval of ``robust_accuracy``. It covers the choice of examples, not a stronger attack."""
        return _wilson(self._left(len(self.attacks)), self.count)

    @property
    def by_attack(self) -> dict[str, float]:
        """The accuracy left after each attack. Each gets only the examples that those before it left."""
        return {name: self._left(done) / self.count for done, name in enumerate(self.attacks, 1)}

    @property
    def by_class(self) -> dict[int, ClassAccuracy]:
        """Each class's ``examples``, ``clean_accuracy``, ``robust_accuracy`` and ``robust_interval``."""
        return self._by(self.labels)

    @property
    def by_group(self) -> dict[int, ClassAccuracy]:
        """The same for each of ``evaluate``'s ``groups``, if it was given any."""
        return {} if self.groups is None else self._by(self.groups)

    @property
    def worst_class(self) -> int:
        """The class with the lowest robust accuracy."""
        return _weakest_first(self.by_class)[0][0]

    @property
    def worst_class_accuracy(self) -> float:
        """Its robust accuracy. As the lowest of several estimates, this tends to be low where classes are level."""
        return self.by_class[self.worst_class].robust_accuracy

    @property
    def worst_group(self) -> int:
        """The group with the lowest robust accuracy."""
        if self.groups is None:
            raise ValueError("there are no groups: pass groups= to evaluate")
        return _weakest_first(self.by_group)[0][0]

    def _by(self, ids: Tensor) -> dict[int, ClassAccuracy]:
        found, scores = {}, self._scores().double()
        for label in ids.unique().tolist():
            own = scores[ids == label]
            found[label] = ClassAccuracy(len(own), *(own[:, [0, -1]].sum(dim=0) / len(own)).tolist())
        return found

    @property
    def doubts(self) -> list[str]:
        """Reasons to think that ``robust_accuracy`` is too high, or is not that of the whole data set."""
        doubts = list(self.notes)
        if self.flat:
            doubts.append(
                f"the gradient is zero or NaN at {self.flat} of the examples that count as robust "
                f"({self.flat / self.count:.1%} of all), so the figure may be too high by that much. "
                "Evaluate the logits, without a final sigmoid or softmax and without rounding"
            )
        found: float = self.broken_by_search
        if BLACK_BOX in self.attacks[1:]:
            found += self._left(before := self.attacks.index(BLACK_BOX)) - self._left(before + 1)
        if found >= max(3, 0.01 * self.count):
            doubts.append(
                f"the black-box attack broke {found:.0f} examples ({found / self.count:.1%}) that the attacks "
                "before it missed. The model masks its gradients, so more queries would probably find more"
            )
        if self.count >= 20 and len(self.labels.unique()) == 1:
            doubts.append(f"all examples are of class {self.labels[0]}: are they the first of a set sorted by class?")
        return doubts

    def _scores(self) -> Tensor:
        """Examples x stages: the chance of a right answer."""
        if self.chances is not None:
            return self.chances
        return (self.withstood[:, None] > torch.arange(len(self.attacks) + 1, device=self.withstood.device)).float()

    def _left(self, attacks: int) -> float:
        return self._scores()[:, attacks].double().sum().item()

    def __repr__(self) -> str:
        return self.table()

    def table(self, class_names: Sequence[str] | None = None, group_names: Sequence[str] | None = None) -> str:
        """What ``print`` shows, with names for the classes and the groups."""
        rows = [(f"{self.count} examples", "accuracy  95% interval")]
        for name, done in (("clean", 0), ("robust", len(self.attacks))):
            rows.append((name, f"{self._left(done) / self.count:8.1%}  {_span(_wilson(self._left(done), self.count))}"))
        rows += [(f"  after {name}", f"{left:8.1%}") for name, left in self.by_attack.items()]
        rows += [("threat", self.threat)] if self.epsilon is not None else []
        rows += _rows_of(self.by_class, "class", "classes", class_names)
        rows += _rows_of(self.by_group, "group", "groups", group_names) if self.groups is not None else []
        if self.chances is not None:
            rows.append(("random model", "each figure is an expectation over fresh draws"))
        width = max(len(name) for name, _ in rows)
        return "\n".join([*(f"{name:{width}} {rest}" for name, rest in rows), *(f"Note: {d}" for d in self.doubts)])


def radius_text(epsilon: float) -> str:
    """As people write it: 0.3, but 8/255."""
    levels = round(255 * epsilon)
    return f"{levels}/255" if epsilon != round(epsilon, 4) and abs(255 * epsilon - levels) < 1e-9 else f"{epsilon:g}"


def signatures_of(pixels: Tensor) -> Tensor:
    """One fixed projection of each example. Unlike a hash, it survives the rounding of a normalisation."""
    rows = pixels.flatten(1).cpu().double()
    return rows @ torch.arange(1, rows.shape[1] + 1, dtype=torch.float64).square().sin()


def same_examples(first: Tensor | None, second: Tensor | None) -> bool:
    """Of as many signatures. Where there are none, nothing speaks against it."""
    if first is None or second is None or not len(first):
        return True
    return bool((first - second).abs().max() <= 1e-4 * first.abs().max())


def _joined(parts: list[Tensor | None]) -> Tensor | None:
    present = [part for part in parts if part is not None]
    return torch.cat(present) if len(present) == len(parts) else None


def _weakest_first(figures: dict[int, ClassAccuracy]) -> list[tuple[int, ClassAccuracy]]:
    return sorted(figures.items(), key=lambda item: item[1].robust_accuracy)


def _rows_of(
    figures: dict[int, ClassAccuracy], kind: str, plural: str, names: Sequence[str] | None
) -> list[tuple[str, str]]:
    ranked, many = _weakest_first(figures), len(figures) > _CLASSES_SHOWN
    named = {label: names[label] if names is not None and len(names) and label >= 0 else label for label in figures}
    rows = [(f"weakest {plural}" if many else kind, "   clean  robust  examples  95% interval")]
    for label, each in ranked[:_CLASSES_SHOWN] if many else figures.items():
        numbers = f"{each.clean_accuracy:8.1%}{each.robust_accuracy:8.1%}{each.examples:10}"
        rows.append((f"  {named[label]}", f"{numbers}  {_span(each.robust_interval)}"))
    for label, worst in ranked[:1]:
        verdict = f"{worst.robust_accuracy:.1%} robust (95% interval {_span(worst.robust_interval)})"
        rows.append((f"worst {kind}", f"{named[label]}: {verdict}"))
    return rows


def _span(interval: tuple[float, float]) -> str:
    return f"{interval[0]:.1%} to {interval[1]:.1%}"


def _wilson(successes: float, trials: int) -> tuple[float, float]:
    z = NormalDist().inv_cdf(0.975)
    reach = z * (successes * (trials - successes) / trials + z**2 / 4) ** 0.5
    low, high = ((successes + z**2 / 2 + side) / (trials + z**2) for side in (-reach, reach))
    return low if successes else 0.0, high if successes < trials else 1.0
