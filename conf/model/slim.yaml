_target_: torch_minimax.recipes.models.slim
