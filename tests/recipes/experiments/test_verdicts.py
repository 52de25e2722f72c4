"""Each claim's rule, on results that make it go each way."""

import math

import numpy as np
import pytest
from helpers.runs import configured
from omegaconf import OmegaConf
from scipy import stats
from torch_minimax.recipes.experiments.papers.claims import Numbers, judge, lower_by, short
from torch_minimax.recipes.experiments.papers.sources import PAPERS
from torch_minimax.recipes.schemas.common import PAPERS as NAMES

import torch_minimax as tm

HOLDS, IN_PART, FAILS, UNDECIDED = "holds", "holds in part", "does not hold", "undecided"
CLAIMS = {(paper.name, claim.experiment): claim for paper in PAPERS for claim in paper.claims}
STEADY, NOISY = (0.99, 1.0, 1.02), (0.2, 1.0, 5.0)


def counts(same_step=(1e-13, 1e-13), **iterations):
    """None is a method that has not arrived, and infinity one that diverged."""
    rows = {
        name: {"iterations": count, "squared_distance": 1e-3, "diverged": count == math.inf, "same_step_lr": 0.1}
        for name, count in iterations.items()
    }
    rows["egda"]["same_step_squared_distance"], rows["gda"]["same_step_squared_distance"] = same_step
    return {name: [row] for name, row in rows.items()}


def pl(egda, gda, extragradient=90, fast_extragradient=None):
    return counts(egda=egda, gda=gda, extragradient=extragradient, fast_extragradient=fast_extragradient)


def softplus(egda, gda, eag, same_step):
    return counts(same_step, egda=egda, gda=gda, extra_anchored_gradient=eag)


def seeded(metric, spread=STEADY, **means):
    """Each method has the spread's factors in another order, so that pairing does not cancel them."""
    return {
        name: [{metric: mean * factor} for factor in np.roll(spread, shift)]
        for shift, (name, mean) in enumerate(means.items())
    }


def losses(egda, smoothed, spread=STEADY):
    return seeded("early_loss", spread, egda=egda, smoothed_agda=smoothed, gda=1, mgda=1)


def wgan(smoothed, spread=STEADY):
    return seeded("late_distance", spread, smoothed_agda=smoothed, alternating_gda=1)


def gans(extra, others, spread=STEADY):
    return seeded("frechet_distance", spread, adam=1, extra_adam=extra, optimistic_adam=others, smoothed_adam=others)


def slopes(method, *excesses, spread=0.001, **flags):
    def row(shift):
        pairs = zip(("smoothness", "coupling", "concavity"), excesses)
        found = {f"{sweep}_slope": 0.5 + excess + shift for sweep, excess in pairs}
        return found | {key.replace("slope", "predicted"): 0.5 for key in found} | {"unsolved": 0, "diverged": False}

    return {method: [row(spread), row(-spread) | flags]}


def nonsmooth(own, restarted, theory=(9, 9), tuned=(1, 1)):
    def row(ends, prefix=""):
        return {f"{prefix}distance_from_{start}": end for start, end in zip((0.1, 0.05), ends)}

    gda = row(tuned) | row(theory, "theory_")
    return {"coin_betting": [row(own)], "coin_betting_restart": [row(restarted)], "gda": [gda]}


def dro(printed, tuned, printed_test=None):
    rows = {"coin_betting": (1, 1, 1), "gda_paper": (printed, printed, printed_test or printed), "gda": (tuned,) * 3}
    return {name: [dict(zip(("objective", "train_loss", "test_loss"), each))] for name, each in rows.items()}


CASES = {
    ("egda", "pl_game"): [
        (HOLDS, pl(20, 30)),
        (HOLDS, pl(20, math.inf)),
        (FAILS, pl(21, 30)),
        (FAILS, pl(20, 90, fast_extragradient=9)),
        (FAILS, pl(None, 200)),
        (FAILS, pl(math.inf, 200)),
        (UNDECIDED, pl(250, None, None)),
        (UNDECIDED, pl(None, None, None)),
    ],
    ("egda", "softplus_game"): [
        (HOLDS, softplus(100, 500, None, (1e-13, 4.0))),
        (HOLDS, softplus(100, 500, None, (1e-13, None))),
        (IN_PART, softplus(100, 500, None, (1e-20, 1e-13))),
        (IN_PART, softplus(100, 90, None, (1e-13, 4.0))),
        (IN_PART, softplus(100, 500, 90, (1e-13, 4.0))),
        (FAILS, softplus(100, 90, 90, (1e-3, 2e-3))),
    ],
    ("egda", "finite_max"): [
        (HOLDS, losses(0.5, 0.7)),
        (IN_PART, losses(0.7, 0.7)),
        (IN_PART, losses(0.7, 1)),
        (FAILS, losses(1, 1)),
        (UNDECIDED, losses(0.5, 0.7, NOISY)),
    ],
    **{
        ("single_loop", f"wgan_{kind}"): [
            (HOLDS, wgan(0.4)),
            (FAILS, wgan(0.7)),
            (UNDECIDED, wgan(0.4, NOISY)),
            (UNDECIDED, wgan(math.inf)),
        ]
        for kind in ("linear", "neural")
    },
    **{
        (paper, "conditioning"): [
            (HOLDS, slopes(method, 0.1, 0, -0.3)),
            (IN_PART, slopes(method, 0, 0, 0.2)),
            (FAILS, slopes(method, 0.5, 0.2, 0.2)),
            (FAILS, slopes(method, 0, 0, 0, diverged=True)),
            (UNDECIDED, slopes(method, 0, 0, 0, unsolved=1)),
            (UNDECIDED, slopes(method, 0, 0, 0, spread=0.1)),
        ]
        for paper, method in (
            ("single_loop", "lifted_primal_dual"),
            ("best_response", "proximal_best_response"),
            ("foam", "foam"),
        )
    },
    ("coin_betting", "nonsmooth_game"): [
        (HOLDS, nonsmooth((4, 3), (2, 2))),
        (IN_PART, nonsmooth((4, 3), (2, 2), theory=(9, 2))),
        (IN_PART, nonsmooth((6, 3), (2, 2))),
        (IN_PART, nonsmooth((4, 3), (2, 4))),
        (IN_PART, nonsmooth((3, 4), (2, 2))),
        (FAILS, nonsmooth((10, 11), (12, 12))),
    ],
    ("coin_betting", "dro"): [
        (HOLDS, dro(9, 2)),
        (IN_PART, dro(9, 0.9)),
        (IN_PART, dro(9, 2, printed_test=0.9)),
        (FAILS, dro(0.9, 0.9)),
    ],
    (None, "wgan_images"): [
        (HOLDS, gans(0.7, 0.7)),
        (IN_PART, gans(1, 0.7)),
        (FAILS, gans(1.2, 0.9)),
        (UNDECIDED, gans(0.7, 0.7, NOISY)),
    ],
}


def config_of(claim, *overrides):
    data = [f"data={claim.data[0]}"] if claim.data else []
    return OmegaConf.to_container(configured(f"experiment={claim.experiment}", *data, *overrides), resolve=True)


@pytest.mark.parametrize("key", CLAIMS, ids=str)
def test_a_rule_goes_each_way_and_only_on_a_run_that_is_large_enough(key):
    claim, verdicts = CLAIMS[key], [verdict for verdict, _ in CASES[key]]
    whole, small = config_of(claim), config_of(claim, "scale=smoke")
    assert [judge(claim, Numbers(whole, rows)).verdict for _, rows in CASES[key]] == verdicts
    assert {HOLDS, FAILS} <= {*verdicts}
    rows = CASES[key][0][1]
    assert judge(claim, Numbers(config_of(claim, "scale=paper"), rows)).verdict == HOLDS
    stand_ins = [whole | {"data": {"name": "fashion_sample"}}] if claim.data else []
    for numbers in (Numbers(small, rows), Numbers(whole, {}), *(Numbers(each, rows) for each in stand_ins)):
        finding = judge(claim, numbers)
        assert finding.verdict == UNDECIDED and finding.too_small and finding.evidence


def test_the_evidence_has_the_runs_numbers():
    claim = CLAIMS["egda", "pl_game"]
    evidence = judge(claim, Numbers(config_of(claim), pl(27, 9, math.inf))).evidence
    assert evidence.endswith("1e-12: EGDA 27, GDA 9, extragradient diverged, FEG over 300.")


def test_the_interval_of_a_ratio_against_scipy():
    first, second = [1.0, 2.0, 1.5, 0.7], [4.0, 5.0, 9.0, 2.0]
    low, high = np.exp(stats.ttest_rel(np.log(first), np.log(second)).confidence_interval())
    expected = f"{stats.gmean(first) / stats.gmean(second):.3f} times (95% interval {low:.3f} to {high:.3f}, 4 seeds)."
    assert lower_by(0.5, "{}", first, second) == (True, expected)
    assert lower_by(0.5, "{}", [1.0], [9.0]).holds is None
    assert list(map(short, (0, 1.003, 9.96e-6, 0.0123, 1642.4, 6.4e6))) == [
        "0",
        "1.00",
        "1.0e-5",
        "0.0123",
        "1,642",
        "6.4e6",
    ]


def test_the_papers_have_the_commands_names_and_the_librarys_classes():
    assert [paper.name for paper in PAPERS] == [*NAMES, None]
    assert {name for paper in PAPERS for name in paper.classes} <= {*tm.__all__}
