# @package _global_
# Minutes on two cores. Experiments pick their sizes with ${by_scale:smoke,cpu,paper}.
scale: cpu
