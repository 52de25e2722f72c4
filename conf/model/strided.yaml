_target_: torch_minimax.recipes.models.strided
