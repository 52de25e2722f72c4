"""The evaluation of trained classifiers, and the figures that go with it."""

import copy
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torch_minimax as tm
from torch_minimax.robust import radius_text

from ..data.images import ImageData, Split
from ..models.classifiers import device_of, in_float32, logits
from ..models.threshold import caveat
from ..reporting.figures import Bars, Curves, Panel, Pictures
from ..runtime.building import as_dict, build
from ..runtime.names import of_first_seed
from ..runtime.run import Run
from ..schemas.training import Judging, Training
from .accuracy import pgd, verdicts
from .attacking import accuracy_by_radius, checkpoint_names, judged
from .notes import notes_on_chance

#: The metrics whose differences between methods are reported over seeds.
COMPARED = "clean_accuracy", "robust_accuracy", "worst_class_accuracy"
_FIGURE_STEPS = _CLASSES_DRAWN = 20
#: The radii in the figure of accuracy, over the run's own, and the race's queries there unless ``eval`` has others.
_SHARES, _FIGURE_QUERIES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5), 500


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

    def with_seed(self, seed: int) -> "Evaluator":
        """The same with other random numbers in its attacks. What it finds, this one can draw."""
        other = copy.copy(self)
        other.options = self.options | {"seed": seed}
        return other

    def will_judge(self, names: Iterable[str]) -> None:
        """Say, before any is trained, which names :meth:`evaluate` will be given."""
        figures = "accuracy_by_class", "accuracy_vs_epsilon", "attacked_images"
        for name in names:
            parts = [name, f"{name}_pgd", *(f"{name}_at_{share:g}" for share in _SHARES)]
            checkpoints = (each for part in parts for each in checkpoint_names(part))
            self.run.will_write(f"evaluation_{name}.txt", f"evaluation_{name}.pt", *checkpoints, figures=figures)

    def evaluate(self, name: str, model: nn.Module, data: ImageData) -> dict[str, Any]:
        """A row of the summary. The whole report is printed, and kept in the run's folder."""
        run, test = self.run, data.test.sample(self.settings.test_size)
        attacked, model = test.sample(self.settings.eval.images), in_float32(model)
        run.say(f"{name}: attacking {len(attacked.labels)} test images with {self.settings.eval.name}")
        found = self._found[name] = judged(run, name, model, attacked, self.settings.progress, **self.options)
        if run.is_main:
            found.save(run.file(f"evaluation_{name}.pt"))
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
            options = {"epsilon": self.epsilon, "norm": self.norm, "attacks": pgd(self.epsilon, self.norm)}
            options["seed"] = self.options.get("seed", run.seed)
            under_pgd = judged(run, f"{name}_pgd", model, attacked, False, **options).robust_accuracy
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

    def draw(self, models: dict[str, nn.Module], data: ImageData) -> None:
        if found := {name: self._found[name] for name in models if name in self._found}:
            self.run.figure("accuracy_by_class", lambda: self._accuracy_by_class(found, data))
        self.run.figure("accuracy_vs_epsilon", lambda: self._accuracy_against_epsilon(models, data))
        self.run.figure("attacked_images", lambda: self._attacked_images(models, data))

    @property
    def title(self) -> str:
        return f"{self.settings.data.name}, ε = {radius_text(self.epsilon)} ({self.norm})"

    @property
    def _of_one_seed(self) -> str:
        """The title of a figure that shows only the first seed's models."""
        return self.title + ", first seed" * (len(self._found) > len(of_first_seed(self._found)))

    def _accuracy_by_class(self, evaluations: dict[str, tm.Evaluation], data: ImageData) -> Bars:
        first = next(iter(evaluations.values())).by_class
        shown = sorted(first, key=lambda label: first[label].robust_accuracy)[:_CLASSES_DRAWN]
        which = "each class" if len(shown) == len(first) else f"the {len(shown)} weakest classes"
        figure = Bars(f"{self._of_one_seed}: {which}", "accuracy: robust, with its 95% interval, and clean (pale)")
        for method, found in evaluations.items():
            classes = found.by_class
            for label, each in ((label, classes[label]) for label in shown):
                figure.add(data.classes[label], method, each.robust_accuracy, each.robust_interval, each.clean_accuracy)
        return figure

    def _accuracy_against_epsilon(self, models: dict[str, nn.Module], data: ImageData) -> Curves:
        attacked = data.test.sample(self.settings.test_size).sample(self.settings.eval.images)
        rows = Split(torch.arange(len(attacked.labels)), attacked.labels).sample(self.settings.eval.sweep_images).images
        panel = Panel(f"attack radius ({self.norm})", "robust accuracy, by the race", markers=True, ylim=(-0.02, 1.02))
        figure = Curves(f"{self._of_one_seed}: {len(rows)} test images", {"accuracy": panel})
        for name, model in models.items():
            found, images = self._found.get(name), attacked.take(rows)
            # A random model's race is the default attacks, which would take many times as long as training.
            if is_random := found is not None and found.chances is not None:
                figure.notes[name] = f"random, so by PGD-{_FIGURE_STEPS}"
            withstands = partial(self._withstands, name, in_float32(model), images, is_random)
            robust = torch.ones_like(rows, dtype=torch.bool) if found is None else found.robust[rows]
            if (found is None or "race" not in found.attacks) and robust.any():
                robust[robust.clone()] = withstands(1, robust.nonzero().flatten())
            points = accuracy_by_radius(_SHARES, 1, robust, withstands)
            figure.add("accuracy", name, [(share * self.epsilon, left) for share, left in points], self.run.seed)
        return figure

    def _withstands(
        self, name: str, model: nn.Module, images: Split, is_random: bool, share: float, rows: Tensor
    ) -> Tensor:
        radius = share * self.epsilon
        effort = {key: self.options[key] for key in ("targets", "queries", "draws") if key in self.options}
        options = {"epsilon": radius, "norm": self.norm, "queries": _FIGURE_QUERIES} | effort
        options["attacks"] = pgd(radius, self.norm, _FIGURE_STEPS) if is_random else "race"
        with warnings.catch_warnings():  # The report has said what there is to say of this model.
            warnings.simplefilter("ignore")
            return judged(self.run, f"{name}_at_{share:g}", model, images.take(rows), False, **options).robust

    def _attacked_images(self, models: dict[str, nn.Module], data: ImageData) -> Pictures:
        figure, shown = Pictures(f"{self._of_one_seed}: each model's answer under PGD"), data.test.sample(8).to("cpu")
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
