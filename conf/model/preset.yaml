_target_: torch_minimax.recipes.${presets.${preset}.model}
