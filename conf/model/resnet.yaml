_target_: torch_minimax.recipes.residual.resnet
