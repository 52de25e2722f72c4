_target_: ${if_given:${oc.select:pretrained,null},null,torch_minimax.recipes.${from_preset:model}}
