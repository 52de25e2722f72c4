"""Which metrics a table leads with, what it calls them, and how their numbers are written."""

from collections.abc import Collection
from typing import NamedTuple

#: In order of importance. The first that an experiment has is its main metric.
_LABELS = {
    "robust_accuracy": "robust accuracy",
    "clean_accuracy": "clean accuracy",
    "worst_class_accuracy": "worst class",
    "frechet_distance": "Fréchet distance",
    "last_distance": "the same, last iterate",
    "distance": "distance",
    "grad_evals": "closure calls",
    "squared_distance": "squared distance",
    "objective": "robust objective",
    "suboptimality": "suboptimality",
    "test_loss": "test loss",
    "smoothness_slope": "slope against smoothness",
    "coupling_slope": "slope against coupling",
    "concavity_slope": "slope against concavity",
    "least_squares_slope": "slope on least squares",
    "policy_evaluation_slope": "slope on policy evaluation",
    "best_epoch": "best epoch",
    "passes": "passes",
}


class Estimate(NamedTuple):
    """A mean, and its 95% interval if it has one."""

    mean: float
    low: float | None = None
    high: float | None = None
    #: What the interval covers the choice of: ``seeds`` or ``images``.
    over: str = ""


def leading(metrics: Collection[str]) -> list[str]:
    """All of them, for an experiment of the user's own whose metrics are not known here."""
    return [metric for metric in _LABELS if metric in metrics] or list(metrics)


def is_share(metric: str) -> bool:
    return metric.endswith("accuracy")


def label(metric: str, unit: bool = True) -> str:
    return _LABELS.get(metric, metric) + " (%)" * (unit and is_share(metric))


def number(metric: str, value: float, sign: str = "") -> str:
    """Shares are in percent."""
    if is_share(metric):
        return f"{100 * value:{sign}.1f}"
    if metric == "best_epoch":
        return f"{value:{sign}.1f}".removesuffix(".0")
    return f"{value:{sign},.0f}" if 1000 <= abs(value) < 1e7 else f"{value:{sign}.3g}"


def in_parts(metric: str, estimate: Estimate | None, sign: str = "") -> tuple[str, str]:
    """The mean and the interval. One over seeds is symmetric, and the two kinds must not look alike."""
    if estimate is None:
        return "–", ""
    mean = number(metric, estimate.mean, sign)
    if estimate.low is None or estimate.high is None or (estimate.low == estimate.high and not is_share(metric)):
        return mean, ""
    if estimate.over == "seeds":
        return mean, f"± {number(metric, estimate.high - estimate.mean)}"
    return mean, f"[{number(metric, estimate.low, sign)}, {number(metric, estimate.high, sign)}]"
