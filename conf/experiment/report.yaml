# @package _global_
experiment: report
description: A table and a page from a run, a sweep or any folder of runs
recipe: torch_minimax.recipes.experiments.report.run

run: null
