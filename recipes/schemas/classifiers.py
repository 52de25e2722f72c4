"""The schemas of ``adversarial_training`` and ``evaluate``."""

from importlib import import_module
from typing import Any

from ..runtime.names import KEPT
from .arguments import Arguments, Required, Target
from .common import Seeded, Settings
from .data import Data
from .kinds import (
    COUNT,
    FLAG,
    NAME,
    NON_NEGATIVE,
    PATH,
    POSITIVE,
    SHARE,
    AnyNumberOf,
    ByName,
    Either,
    Kind,
    ListOf,
    Maybe,
    MisfitError,
    NameIn,
    Norm,
    Number,
    OneOf,
    Several,
    Text,
    Whole,
)
from .section import Key, Of, OnResume, Section
from .training import Examples, Judging, Machines, TrainerSettings, Training

_METHODS = AnyNumberOf(NameIn(lambda: import_module("..robust.adversaries", __package__).ADVERSARIES))


class Augment(Section):
    padding = Key(Whole(0), "random shifts of up to so many pixels")
    flip = Key(FLAG, "mirror half of the images")
    transform = Key(Maybe(Of(Required)), "builds your own, a differentiable function of a batch, which follows those")


class SingleLoop(Section):
    step = Key(NON_NEGATIVE, "the adversary's step, over `epsilon`")
    dual_steps = Key(Whole(0), "its steps before the model's, whose pass gives it one more")
    reset = Key(SHARE, "the chance that a visit redraws an example's perturbation")
    table_dtype = Key(OneOf("float32", "float16", "bfloat16"), "of the kept perturbations")
    table_on_host = Key(FLAG, "keep them in the host's memory, not on the device")


class ClassWeights(Arguments):
    step = Key(NON_NEGATIVE, "their step size")
    floor = Key(SHARE, "the share of the weight that stays uniform")


class PGD(Section):
    steps = Key(COUNT, "for each batch")
    step = Key(Maybe(POSITIVE), "over the training radius; null: 2.5 / steps")


class Free(Section):
    replays = Key(COUNT, "steps on each batch")


class _Loss(Kind[str]):
    OURS = "cross_entropy", "trades"
    words = f"one of {', '.join(map(repr, OURS))}, or a function's import path such as my_losses.mart"

    def read(self, key: str, value: Any) -> str:
        if not (isinstance(value, str) and (value in self.OURS or "." in value)):
            raise MisfitError(key, self.words, value)
        return value


def _default_of(name: str, key: Key[Any]) -> Key[Any]:
    return Key(Either(OneOf("same"), key.kind), f"the default of `{name}`", "same")


class Learning(Section):
    """The model's loss, optimizer and schedules in robust training."""

    baselines = Key(_METHODS, "methods that are trained as well, for comparison", resume=OnResume.MAY_CHANGE)
    loss = Key(_Loss(), "the model's loss; your own takes `(model, clean, perturbed, labels)`")
    trades_beta = Key(NON_NEGATIVE, "the weight of the divergence in TRADES")
    optimizer = Key(OneOf("adam", "sgd", "muon"), "`sgd` has momentum 0.9; `muon` leaves all but hidden layers to Adam")
    weight_decay = Key(NON_NEGATIVE, "of that optimizer")
    lr = Key(NON_NEGATIVE, "the rate rises linearly to this, then falls to 0")
    muon_lr = Key(NON_NEGATIVE, "Muon's rate, on the same schedule")
    head_lr_factor = Key(NON_NEGATIVE, "in fine-tuning, a new head's rate over `lr`", 3.0)
    lr_peak = Key(Number(high=0.99, above=True), "the share of training at which it peaks")
    lr_drops = Key(
        Maybe(ListOf(Number(high=1, above=True))), "instead, start at `lr` and divide by 10 at each of these shares"
    )
    epsilon_warmup = Key(NON_NEGATIVE, "the share of training over which the radius rises from 0")
    train_radius = Key(NON_NEGATIVE, "the training radius, over `epsilon`")
    priority = Key(FLAG, "robust methods draw most often the examples near the boundary", False, formerly=False)


class Preset(Section):
    model = Key(NAME, "the network of `model=preset`", "same")
    baselines = _default_of("baselines", Learning.baselines)
    epochs = _default_of("epochs", Training.epochs)
    batch_size = _default_of("batch_size", Training.batch_size)
    loss = _default_of("loss", Learning.loss)
    optimizer = _default_of("optimizer", Learning.optimizer)
    weight_decay = _default_of("weight_decay", Learning.weight_decay)
    lr = _default_of("lr", Learning.lr)
    muon_lr = _default_of("muon_lr", Learning.muon_lr)
    priority = _default_of("priority", Learning.priority)
    lr_drops = _default_of("lr_drops", Learning.lr_drops)
    epsilon_warmup = _default_of("epsilon_warmup", Learning.epsilon_warmup)
    train_radius = _default_of("train_radius", Learning.train_radius)
    padding = _default_of("augment.padding", Augment.padding)
    flip = _default_of("augment.flip", Augment.flip)
    step = _default_of("single_loop.step", SingleLoop.step)
    reset = _default_of("single_loop.reset", SingleLoop.reset)
    table_dtype = _default_of("single_loop.table_dtype", SingleLoop.table_dtype)
    precision = _default_of("trainer.precision", TrainerSettings.precision)


class Classifier(Section):
    """For experiments that train classifiers."""

    channels_last = Key(FLAG, "lay the network out channels last, which is often faster")


class Source(Section):
    """For a network that was trained elsewhere."""

    pretrained = Key(Maybe(NAME), "`timm/NAME`, `torchvision/NAME`, or a Hugging Face model's name or folder", None)
    model = Key(Of(Target), "the network: `model=resnet`, or your own `model._target_` with its arguments")
    weights = Key(Maybe(PATH), "the trained weights of `model`: a safetensors file, state dict or checkpoint", None)
    weights_key = Key(Maybe(NAME), "which entry, if that file holds different sets of weights", None)
    mean = Key(Maybe(Several(Number())), "the normalisation that it expects: one number, or one a channel", None)
    std = Key(Maybe(Several(POSITIVE)), "likewise", None)

    def check(self) -> None:
        super().check()
        if (self.mean is None) != (self.std is None):
            raise ValueError("mean and std go together")
        if self.weights_key is not None and self.weights is None:
            raise ValueError("weights_key chooses an entry of weights=FILE, which is not given")


class AdversarialTraining(Learning, Source, Classifier, Examples, Seeded, Judging, Training):
    """`adversarial_training`"""

    method = Key(_METHODS, "what is trained", resume=OnResume.MAY_CHANGE)
    preset = Key(NAME, "the entry of `presets` that other keys take their defaults from", "generic", formerly="grey")
    presets = Key(ByName(Of(Preset)), "defaults for each kind of images; `presets.NAME.lr` is that of `lr`", {})
    pretrained_size = Key(
        FLAG, "resize inside a `pretrained` model; by default not with `data.size`", True, formerly=True
    )
    keep = Key(
        Several(OneOf(*KEPT)),
        "the weights that are saved and judged: of the last epoch, the best on held-out images, or a moving average",
        ["last"],
        formerly="last",
    )
    average_decay = Key(
        Maybe(Number(high=1, below=True)), "of that average, at each step; null: it spans a quarter of training", None
    )
    worst_class = Key(FLAG, "weight the classes by their loss, in every method", False)
    class_weights = Key(Of(ClassWeights), "of `worst_class`")
    weight_radius = Key(NON_NEGATIVE, "`single_loop` also perturbs each layer's weights by this share of their norm")
    augment = Key(Of(Augment), "of the training images")
    single_loop = Key(Of(SingleLoop), "of that method")
    pgd = Key(Of(PGD), "of that method")
    free = Key(Of(Free), "of that method")
    watch_steps = Key(COUNT, "steps of PGD on the held-out images after each epoch")

    @property
    def trained(self) -> list[str]:
        return list(dict.fromkeys([*self.method, *self.baselines]))

    @property
    def has_own_loss(self) -> bool:
        return self.loss not in _Loss.OURS

    def check(self) -> None:
        super().check()
        has_model = self.model._target_ is not None
        if has_model == (self.pretrained is not None) or (self.weights is not None and not has_model):
            raise ValueError("train either pretrained=NAME or a model, such as model._target_=NAME with weights=FILE")
        if self.has_own_loss:
            import_module("..robust.own_loss", __package__).OwnLoss(self.loss)
        if self.others.get("algorithm"):
            raise ValueError(f"adversarial_training takes no algorithm, but a method: {_METHODS.words}")
        if not self.trained:
            raise ValueError("method names nothing to train")
        if "n_fgsm" in self.trained and self.norm != "linf":
            raise ValueError("method=n_fgsm is defined for norm=linf only")
        if self.weight_radius and not ("single_loop" in self.trained and self.single_loop.dual_steps):
            raise ValueError("weight_radius needs the adversary's own pass: method=single_loop, with dual_steps >= 1")


class _Classes(Kind[Any]):
    words = "a list of names, a table from names to outputs, or a path"

    def read(self, key: str, value: Any) -> Any:
        return value if isinstance(value, (list, dict)) else Text(self.words)(key, value)


class Evaluate(Source, Settings):
    """`evaluate`"""

    run = Key(Maybe(PATH), "a run's folder, which also gives `data`, `epsilon` and `norm` unless you do")
    method = Key(AnyNumberOf(NAME), "which of its models; null: all", resume=OnResume.MAY_CHANGE)
    outputs = Key(
        Maybe(OneOf("logits", "probabilities", "binary_logits", "binary_probabilities")),
        "what it returns, if its last layer leaves that open",
        None,
    )
    data = Key(Of(Data), "the images; with `run`, `data.root` alone says where its data is now")
    split = Key(Maybe(NAME), "such as `val`, or a run's `held_out`; null: the run's test images, or the data's", None)
    classes = Key(Maybe(_Classes()), "which output stands for each class", None)
    epsilon = Key(Maybe(NON_NEGATIVE), "the attack's radius, for pixels in [0, 1]; null: the run's, or the data's")
    norm = Key(Maybe(Norm()), "the norm of that radius; null: the run's, or `linf`")
    test_size = Judging.test_size
    eval = Judging.eval
    device = Key(NAME, "`auto` is the accelerator, such as CUDA or MPS, if there is one")
    trainer = Key(Maybe(Of(Machines)), "several devices, which share the images", None, OnResume.MAY_CHANGE)

    def check(self) -> None:
        super().check()
        sources = [each for each in (self.run, self.pretrained, self.model._target_) if each is not None]
        if len(sources) != 1 or (self.weights is not None and self.model._target_ is None):
            raise ValueError(
                "experiment=evaluate needs either run=FOLDER, pretrained=NAME, or model._target_=NAME with weights=FILE"
            )
        if self.mean is not None and self.run is not None:
            raise ValueError("mean and std do not go with run=: a run's models take pixels")
