_target_: torch_minimax.recipes.residual.preact_resnet18
