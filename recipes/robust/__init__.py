"""Robust training of a classifier: its methods, its optimizers and its evaluation."""
