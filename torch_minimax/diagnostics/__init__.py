"""How far a game is from a solution, and what its constants are."""

from .estimation import estimate_constants
from .stationarity import Gap, duality_gap, gradient_mapping_norm, inspecting, moreau_gradient_norm

__all__ = ["Gap", "duality_gap", "estimate_constants", "gradient_mapping_norm", "inspecting", "moreau_gradient_norm"]
