"""The evaluation of trained classifiers, and the figures that go with it."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader

import torch_minimax as tm
from torch_minimax.errors import DoubtWarning

from ..data.images import ImageData, Split
from ..models.classifiers import device_of, in_float32, logits
from ..models.threshold import caveat
from ..reporting.figures import Bars, Curves, Panel, Pictures
from ..runtime.building import as_dict, build
from ..runtime.run import Run
from ..schemas.training import Judging, Training
from .accuracy import accuracy, batch_size_for, pgd, rank_and_count, verdicts
from .notes import notes_on_chance

_FIGURE_STEPS = _CLASSES_DRAWN = 20


class Evaluator:
    """Holds the attacks of ``eval``. Make it before training, since it checks their settings."""

    def __init__(self, run: Run) -> None:
        self.run, self.settings = run, Judging.of(run.config)
        settings, self._found = self.settings, dict[str, tm.Evaluation]()
        self.epsilon, self.norm = float(settings.epsilon), settings.norm
        self.attack = build(settings.eval.attack, epsilon=self.epsilon, norm=self.norm)
        first: dict[str, Any] = {"epsilon": self.epsilon, "norm": self.norm, "attacks": [self.attack]}
        first |= getattr(self.attack, "options", {})  # AutoAttack's are run and reported one by one
        rest: dict[str, Any] = {"attacks": []} | as_dict(settings.eval.ensemble or {})
        self.options: dict[str, Any] = rest | first | {"attacks": [*first["attacks"], *rest["attacks"]]}
        if (first["epsilon"], first["norm"]) != (self.epsilon, self.norm):
            raise ValueError("eval.attack takes the run's epsilon and norm; for others, use experiment=evaluate")
        for key, options in (("eval.attack: ", first), ("eval.ensemble.", self.options)):
            try:  # on one example that is wrong as it is, so that nothing is attacked
                tm.evaluate(nn.Identity(), (torch.tensor([[0.0, 0.5]]), torch.tensor([0])), progress=False, **options)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{key}{error}") from error

    def will_judge(self, names: Iterable[str]) -> None:
        """Say, before any is trained, which names :meth:`evaluate` will be given."""
        figures = "accuracy_by_class", "accuracy_vs_epsilon", "attacked_images"
        self.run.will_write(*(f"evaluation_{name}.txt" for name in names), figures=figures)

    def evaluate(self, name: str, model: nn.Module, data: ImageData) -> dict[str, Any]:
        """A row of the summary. The whole report is printed, and kept in the run's folder."""
        run, test = self.run, data.test.sample(self.settings.test_size)
        attacked = test.sample(self.settings.eval.images)
        run.say(f"{name}: attacking {len(attacked.labels)} test images with {self.settings.eval.name}")
        found = self._found[name] = self._attacked(in_float32(model), attacked)
        heading = (
            f"{self.settings.data.name}, split {data.choice.test}: {found.count} of its {len(data.test.labels)} images"
        )
        draws = ["the key for draws is ++eval.ensemble.draws"] if found.chances is not None else []
        missed = len(data.test.labels.unique()) - len(found.by_class)
        unseen = [f"the sample misses {missed} of the classes, which may be worse: raise eval.images"] * bool(missed)
        right = verdicts(model, test)
        at_chance = notes_on_chance(name, right, test.labels) if isinstance(run.settings, Training) else ()
        notes = "".join(f"Note: {note}\n" for note in (*draws, *unseen, *at_chance, *data.choice.notes))
        report = f"{heading}\n{found.table(data.classes)}\n{notes}{caveat(model, self.norm)}"
        run.write(f"evaluation_{name}.txt", report)
        run.say(report)
        if type(self.attack) is tm.PGD:
            under_pgd = found.by_attack["pgd"]
        else:
            under_pgd = accuracy(model, attacked, pgd(self.epsilon, self.norm), run.seed)
        worst = found.by_class[found.worst_class]
        return {
            "clean_accuracy": right.sum().item() / len(right),
            "robust_accuracy": found.robust_accuracy,
            **dict(zip(("robust_accuracy_low", "robust_accuracy_high"), found.robust_interval)),
            "worst_class_accuracy": worst.robust_accuracy,
            **dict(zip(("worst_class_accuracy_low", "worst_class_accuracy_high"), worst.robust_interval)),
            "pgd_accuracy": under_pgd,
            "epsilon": self.epsilon,
            "test_images": len(test.labels),
            "attacked_images": len(attacked.labels),
        }

    verdict = evaluate  # its released name

    def _attacked(self, model: nn.Module, attacked: Split) -> tm.Evaluation:
        run, parts = self.run, []
        rank, ranks = rank_and_count()
        if len((share := attacked.take(slice(rank, None, ranks))).labels):
            with warnings.catch_warnings():  # the report has these, and for all ranks together
                warnings.simplefilter("ignore", DoubtWarning)
                progress = self.settings.progress and run.is_main
                parts = [tm.evaluate(model, _loader(share), seed=run.seed, progress=progress, **self.options)]
        if ranks > 1:
            gathered: list[Any] = [None] * ranks
            dist.all_gather_object(gathered, parts)
            parts = [part for each in gathered for part in each]
        return tm.Evaluation.joined(parts)

    def draw(self, models: dict[str, nn.Module], data: ImageData) -> None:
        if self._found:
            self.run.figure("accuracy_by_class", lambda: self._accuracy_by_class(data))
        self.run.figure("accuracy_vs_epsilon", lambda: self._accuracy_against_epsilon(models, data))
        self.run.figure("attacked_images", lambda: self._attacked_images(models, data))

    @property
    def title(self) -> str:
        return f"{self.settings.data.name}, ε = {radius_text(self.epsilon)} ({self.norm})"

    def _accuracy_by_class(self, data: ImageData) -> Bars:
        first = next(iter(self._found.values())).by_class
        shown = sorted(first, key=lambda label: first[label].robust_accuracy)[:_CLASSES_DRAWN]
        which = "each class" if len(shown) == len(first) else f"the {len(shown)} weakest classes"
        figure = Bars(f"{self.title}: {which}", "accuracy: robust, with its 95% interval, and clean (pale)")
        for method, found in self._found.items():
            classes = found.by_class
            for label, each in ((label, classes[label]) for label in shown):
                figure.add(data.classes[label], method, each.robust_accuracy, each.robust_interval, each.clean_accuracy)
        return figure

    def _accuracy_against_epsilon(self, models: dict[str, nn.Module], data: ImageData) -> Curves:
        test = data.test.sample(self.settings.test_size).sample(self.settings.eval.sweep_images)
        panel = Panel(
            f"attack radius ({self.norm})", f"accuracy under PGD-{_FIGURE_STEPS}", markers=True, ylim=(-0.02, 1.02)
        )
        figure = Curves(f"{self.title}: {len(test.labels)} test images", {"accuracy": panel})
        for method, model in models.items():
            radii = (self.epsilon * k / 4 for k in range(7))
            figure.add(
                "accuracy",
                method,
                [(r, accuracy(model, test, pgd(r, self.norm, _FIGURE_STEPS))) for r in radii],
                self.run.seed,
            )
        return figure

    def _attacked_images(self, models: dict[str, nn.Module], data: ImageData) -> Pictures:
        figure, shown = Pictures(f"{self.title}: each model's answer under PGD"), data.test.sample(8).to("cpu")
        figure.add("clean", shown.images, [data.classes[label] for label in shown.labels.tolist()])
        to_the_end = tm.PGD(self.epsilon, _FIGURE_STEPS, self.epsilon / 4, norm=self.norm)
        for method, model in models.items():
            images, labels = shown.to(device_of(model))
            attacked = to_the_end(model, images, labels)
            with torch.no_grad():
                answers = logits(model, attacked.clone()).argmax(dim=1).tolist()
            names = [data.classes[answer] if answer < len(data.classes) else str(answer) for answer in answers]
            captions = [f"{'✓' if a == label else '✗'} {n}" for a, n, label in zip(answers, names, labels.tolist())]
            figure.add(method, attacked, captions)
        return figure


def _loader(split: Split) -> DataLoader[Any]:
    rows: Any = range(len(split.labels))
    return DataLoader(rows, batch_size_for(split), collate_fn=lambda chosen: split.take(torch.tensor(chosen)).to("cpu"))


def radius_text(epsilon: float) -> str:
    """As people write it: 0.3, but 8/255."""
    levels = round(255 * epsilon)
    return f"{levels}/255" if epsilon != round(epsilon, 4) and abs(255 * epsilon - levels) < 1e-9 else f"{epsilon:g}"
