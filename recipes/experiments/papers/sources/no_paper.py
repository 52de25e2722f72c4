"""A comparison of our own, on the kind of game that most users have."""

from collections.abc import Iterator

from ..claims import Claim, Numbers, Paper, Part, lower_by

_RIVALS = {"extra_adam": "ExtraAdam", "optimistic_adam": "Optimistic Adam", "smoothed_adam": "Smoothed Adam"}


def _improve_on_adam(run: Numbers) -> Iterator[Part]:
    for method, name in _RIVALS.items():
        own, adam = (run.seeds(each, "frechet_distance") for each in (method, "adam"))
        yield lower_by(0.25, f"{name}'s Fréchet distance is {{}} Adam's", own, adam)


PAPER = Paper(
    name=None,
    short="In no paper",
    citation="None of the five papers has this experiment.",
    idea="Extrapolation, optimism and smoothing each stop simple games from cycling. Here each is put on top of Adam, "
    "in a small convolutional WGAN with a gradient penalty.",
    classes=["ExtraGradient", "OptimisticGDA", "SmoothedAGDA"],
    claims=[
        Claim(
            figure="A WGAN on images",
            experiment="wgan_images",
            text="Extrapolation, optimism and smoothing improve on Adam.",
            rule="Each holds if its averaged generator's Fréchet distance is a quarter below Adam's after as many "
            "steps, with an interval over seeds that excludes no gain. It fails if the interval excludes a quarter.",
            parts=_improve_on_adam,
            shown={
                "frechet_distance": "The distance is in the features of a classifier that the run trains, so it is "
                "not FID.",
                "samples": "The averaged generators of the first seed.",
            },
            needs={"train_size": 32000, "epochs": 10, "seeds": 3},
            data=["mnist", "fashion_mnist"],
        )
    ],
)
