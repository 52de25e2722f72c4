_target_: torch_minimax.recipes.models.preact_resnet18
