# @package _global_
# The published size, for a GPU. Experiments pick their sizes with ${by_scale:smoke,cpu,paper}.
scale: paper
