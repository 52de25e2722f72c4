_target_: torch_minimax.recipes.${from_preset:model}
