"""The schemas of the experiments that compare algorithms on networks."""

from collections.abc import Iterator

from .arguments import Factory, Required
from .classifiers import Classifier, Learning, Source
from .common import Comparison, MethodSettings, Seeded
from .kinds import COUNT, FLAG, NAME, NON_NEGATIVE, ByName, Either, ListOf, Maybe, Number, OneOf, Whole
from .section import Key, Of, Section
from .training import Examples, Judging, Training

_DECAY = Number(high=1, below=True)


class Base(Factory):
    betas = Key(ListOf(Maybe(_DECAY), 2), "Adam's. In `wgan_images` a first one of null comes from `momentum`", None)


class ImageComparison(Seeded, Training, Comparison):
    """For both."""

    tuned = Key(Comparison.tuned.kind, Comparison.tuned.meaning, None, formerly=None)
    lr = Key(Maybe(NON_NEGATIVE), "the primal's step size; null: each method's own, from `tuned`")
    dual_lr = Key(Maybe(NON_NEGATIVE), "the dual's, likewise")
    base = Key(Of(Base), "the base optimizer, of every method that takes one")


class _Attacking(Section):
    """For the attacks in training."""

    attack_steps = Key(COUNT, "of each targeted attack in training")
    attack_step_size = Key(NON_NEGATIVE, "their length, over the radius")
    epsilon_warmup = Learning.epsilon_warmup


class CpuPreset(_Attacking):
    model = Key(NAME, "the network")


class FiniteMaxSettings(_Attacking, Classifier, Examples, ImageComparison):
    """`finite_max`"""

    model = Key(Of(Required), Source.model.meaning)
    weights = Key(OneOf("shared", "per_example"), "one set over the targets, or one an example", formerly="shared")
    epsilon = Key(NON_NEGATIVE, "the L∞ radius, for pixels in [0, 1]")
    test_size = Judging.test_size
    lr_drop_at = Key(NON_NEGATIVE, "the share of training after which `lr` is a tenth")
    curve_points = Key(COUNT, "measurements on the held-out images, evenly spread in the logarithm of the step")
    eval_epsilons = Key(ListOf(NON_NEGATIVE), "the radii in the figure of accuracy")
    eval_steps = Key(COUNT, "of PGD on the test images")
    sweep_images = Key(Maybe(COUNT), "of the test images, for that figure; null: all", formerly=None)
    cpu = Key(Of(CpuPreset), "the defaults of those keys at `scale=cpu`", None)
    cpu_presets = Key(ByName(Of(CpuPreset)), "what `cpu` is for each `data.preset`", {})
    tunings = Key(ByName(ByName(Of(MethodSettings))), "what `tuned` is for each kind of `weights`", {})


class ImageWGAN(ImageComparison):
    """`wgan_images`"""

    data = Examples.data
    train_size = Examples.train_size
    latent_size = Key(COUNT, "of the generator's noise")
    channels = Key(COUNT, "of the convolutions; the dense layers grow with it")
    width = Key(Maybe(COUNT), "instead, perceptrons with so many hidden units")
    gradient_penalty = Key(NON_NEGATIVE, "its weight")
    one_sided = Key(FLAG, "only slopes above 1 are penalised", formerly=False)
    penalty_images = Key(Maybe(Whole(0)), "of each batch; null or 0: all", formerly=None)
    momentum = Key(ByName(_DECAY), "each method's first beta; the others have none")
    average = Key(Maybe(Either(_DECAY, OneOf("uniform"))), "the decay of the generator's average", formerly=None)
    feature_epochs = Key(Whole(0), "of the classifier whose features the Fréchet distance uses", None)
    judge_epochs = Key(Whole(0), "another name for `feature_epochs`, which replaces it")
    samples = Key(Whole(2), "that the distance is measured on")
    reference = Key(OneOf("test", "held_out"), "what they are compared with; `held_out` for tuning", formerly="test")

    def idle(self) -> Iterator[str]:
        yield from super().idle()
        known = {*self.method, *self.methods, self.algorithm.name if self.algorithm else None}
        yield from (f"momentum.{name}" for name in self.momentum if name not in known)
