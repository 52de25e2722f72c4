_target_: torch_minimax.recipes.models.residual.preact_resnet18
