"""Import paths that have been released and whose code now lives elsewhere."""

import sys
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any

#: A released module, and the modules that hold its names now. Those still in the old place are not listed.
MOVED = {
    "algorithms.adversarial": ["robust.training.adversarial"],
    "attacks": ["robust.attacks.pgd", "robust.attacks.predictions"],
    "averaging": ["players.averaging"],
    "checkpoint": ["players.checkpoint"],
    "constraints.threat": ["robust.threats.threat", "robust.threats.normalisation"],
    "diagnostics.verdicts": ["diagnostics.residuals"],
    "distributed": ["tensors.ranks"],
    "estimation": ["diagnostics.estimation"],
    "gradients": ["pair.oracle", "pair.passes"],
    "pair.first_use": ["stock.initialisation"],
    "pair.oracle": ["pair.passes"],
    "pair.outside": ["stock.external_gradients"],
    "pair.spent": ["stock.spent_gradients"],
    "players": ["robust.training.perturbation"],
    "players.layout": ["stock.placeholders"],
    "players.perturbation": ["robust.training.perturbation"],
    "players.averaging": ["players.player"],
    "players.state": ["players.player"],
    "players.undo": ["players.player"],
    "robust.attacks": ["robust.attacks.pgd"],
    "robust.evaluation": ["robust.evaluation.evaluate"],
    "robust.trial": ["robust.evaluation.trial", "robust.evaluation.own_attacks"],
    "screening": ["tensors.screening"],
    "support": ["pair.support"],
    "vector": ["tensors.vector"],
    "wrapper": ["pair.wrapper"],
    "recipes.evaluation": ["recipes.robust.accuracy"],
    "recipes.gan_networks": ["recipes.experiments.wgan_images.networks"],
    "recipes.judging": ["recipes.robust.evaluator"],
    "recipes.models": [f"recipes.models.{name}" for name in ("classifiers", "saving", "threshold", "convolutional")],
    "recipes.models.pretrained": ["recipes.models.preprocessing"],
    "recipes.pace": ["recipes.reporting.time_estimate"],
    "recipes.robust_classifier": ["recipes.robust.classifier"],
    "recipes.run": ["recipes.runtime.run", "recipes.reporting.results", "recipes.runtime.files"],
    "recipes.runtime.run": ["recipes.runtime.files"],
    "recipes.settings": ["recipes.runtime.settings", "errors", "robust.threats.threat"],
    "recipes.training": ["recipes.training.loop"],
}
# Modules that kept their names: the old package, the new one, and the modules.
for _old, _new, _names in (
    ("flat", "algorithms.auto", "anderson averaging equilibration mixing probing scaled"),
    ("players", "stock", "group_options layers module_attributes roster state_view"),
    ("robust", "robust.threats", "normalisation threat"),
    ("robust", "robust.attacks", "apgd ensemble margins predictions undisturbed unit_cube"),
    ("robust", "robust.training", "adversarial augmentation embeddings group_weights perturbation revisits trades"),
    ("robust", "robust.evaluation", "batches report"),
    ("recipes", "recipes.experiments.dro", "hinge_game hinge_optimum"),
    ("recipes", "recipes.experiments.wgan_images", "frechet"),
    ("recipes", "recipes.models", "residual weights"),
    ("recipes", "recipes.reporting", "comparison figures"),
    ("recipes", "recipes.robust", "adversaries optimizers"),
    ("recipes", "recipes.runtime", "building methods resuming"),
    ("recipes", "recipes.training", "muon precision tracing"),
    ("recipes.data", "recipes.data.tabular", "delimited grid libsvm numbers tables text"),
):
    MOVED |= {f"{_old}.{name}": [f"{_new}.{name}"] for name in _names.split()}
#: A released name in one of those modules, and what it is called now.
RENAMED = {"non_negative": "number", "one_of": "choice", "autoattack": "AutoAttack"}
RENAMED |= {"Judge": "Evaluator", "FrechetJudge": "FrechetDistance", "Pace": "TimeEstimate"}
RENAMED |= {"Outside": "ExternalGradients", "FirstUse": "Initialisation"}
RENAMED |= {"lay_out_state": "create_placeholders", "forget_layout": "drop_placeholders"}
RENAMED |= dict.fromkeys(("Averaging", "Stateful", "Undoable"), "Player")
#: The same for the members of a class.
RENAMED_MEMBERS = {
    "pair.oracle.Oracle": {"rehearse": "for_attack", "scaler": "request.scaler", "group": "request.group"},
    "players.player.Player": {"sit_out": "finish_unmoved", "toggled": "ignores_requires_grad"},
    "players.groups.Grouped": {"laid_out": "placeholders"},
    "robust.evaluation.trial.Trial": {"face": "run_attack"},
}
_FORWARDING = {f"{__package__}.{name}" for old in MOVED for name in (old, old.rpartition(".")[0]) if name}


def _look_up(old: str, name: str) -> Any:
    if not name.startswith("__"):
        if f"{old}.{name}" in MOVED:
            return import_module(f"{__package__}.{old}.{name}")
        for new in MOVED.get(old, ()):
            if hasattr(module := import_module(f"{__package__}.{new}"), RENAMED.get(name, name)):
                return getattr(module, RENAMED.get(name, name))
    raise AttributeError(f"module '{__package__}.{old}' has no attribute {name!r}")


def _forward(module: ModuleType) -> None:
    module.__getattr__ = partial(_look_up, module.__name__.partition(".")[2])  # type: ignore[method-assign]


class _Importer(Loader):
    """Makes a module that has no file any more, and lets one that has forward the names that left it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _FORWARDING:
            return None
        found = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, found), None) or ModuleSpec(name, None)
        spec.loader, spec.loader_state = self, spec.loader
        return spec

    def exec_module(self, module: Any) -> None:
        if own := module.__spec__.loader_state:
            module.__loader__ = module.__spec__.loader = own
            own.exec_module(module)
        else:
            for new in MOVED[module.__name__.partition(".")[2]]:
                names = vars(import_module(f"{__package__}.{new}"))
                vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
        _forward(module)


def keep_old_paths() -> None:
    """Make every path in the table importable, and reachable as an attribute of its parent."""
    sys.meta_path.insert(0, _Importer())  # type: ignore[arg-type]
    for name in _FORWARDING & sys.modules.keys():
        _forward(sys.modules[name])
    for path, names in RENAMED_MEMBERS.items():
        module, _, kind = path.rpartition(".")
        for old, new in names.items():
            setattr(getattr(import_module(f"{__package__}.{module}"), kind), old, _alias(new))


def _alias(name: str) -> property:
    return property(attrgetter(name), lambda owner, value: setattr(owner, name, value))
