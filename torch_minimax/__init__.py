"""Paired primal and dual optimizers for training that is a two-player game."""

from importlib import import_module
from typing import Any

from .algorithms.anchored import ExtraAnchoredGradient, FastExtraGradient
from .algorithms.auto import Auto
from .algorithms.best_response import AlternatingBestResponse
from .algorithms.catalyst import Catalyst
from .algorithms.coin_betting import CoinBetting
from .algorithms.dual_extrapolation import DualExtrapolation
from .algorithms.egda import EGDA
from .algorithms.extragradient import ExtraGradient, ExtraGradientPlus, ReflectedGDA
from .algorithms.foam import FOAM
from .algorithms.gda import GDA, AlternatingGDA, OptimisticGDA, SmoothedAGDA
from .algorithms.lifted import LiftedPrimalDual
from .algorithms.lookahead import Lookahead
from .algorithms.mirror_prox import MirrorProx
from .algorithms.pdhg import PrimalDualHybridGradient
from .algorithms.proximal_best_response import ProximalBestResponse
from .constants import Constants
from .constraints import L1, Box, Constraint, L1Ball, L2Ball, LinfBall, NonNegative, Penalty, Simplex, SquaredL2
from .diagnostics import duality_gap, estimate_constants, gradient_mapping_norm, moreau_gradient_norm
from .errors import MinimaxWarning, NonFiniteError, UnsupportedError
from .moved import MOVED as _MOVED
from .moved import keep_old_paths as _keep_old_paths
from .pair import Pair
from .players import Player
from .robust import (
    FGM,
    FGSM,
    PGD,
    AdversarialGDA,
    CropFlip,
    Evaluation,
    FreeLB,
    GroupWeights,
    PerturbationPlayer,
    PrioritySampler,
    compare,
    evaluate,
    trades_loss,
)
from .solve import Result, solve

__version__ = "0.3.0"
__all__ = [
    "EGDA",
    "FGM",
    "FGSM",
    "FOAM",
    "GDA",
    "L1",
    "PGD",
    "AdversarialGDA",
    "AlternatingBestResponse",
    "AlternatingGDA",
    "Auto",
    "Box",
    "Catalyst",
    "CoinBetting",
    "Constants",
    "Constraint",
    "CropFlip",
    "DualExtrapolation",
    "Evaluation",
    "ExtraAnchoredGradient",
    "ExtraGradient",
    "ExtraGradientPlus",
    "FastExtraGradient",
    "FreeLB",
    "GroupWeights",
    "L1Ball",
    "L2Ball",
    "LiftedPrimalDual",
    "LinfBall",
    "Lookahead",
    "MinimaxWarning",
    "MirrorProx",
    "NonFiniteError",
    "NonNegative",
    "OptimisticGDA",
    "Pair",
    "Penalty",
    "PerturbationPlayer",
    "Player",
    "PrimalDualHybridGradient",
    "PrioritySampler",
    "ProximalBestResponse",
    "ReflectedGDA",
    "Result",
    "Simplex",
    "SmoothedAGDA",
    "SquaredL2",
    "UnsupportedError",
    "compare",
    "duality_gap",
    "estimate_constants",
    "evaluate",
    "gradient_mapping_norm",
    "moreau_gradient_norm",
    "solve",
    "trades_loss",
]

_keep_old_paths()


def __getattr__(name: str) -> Any:
    # These bring in SciPy, Lightning, transformers or Hydra, so they load on first use.
    if name in ("problems", "lightning", "huggingface", "recipes") or name in _MOVED:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
