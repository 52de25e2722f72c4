# @package _global_
# Seconds, on shipped or generated data. Experiments pick their sizes with ${by_scale:smoke,cpu,paper}.
scale: smoke
