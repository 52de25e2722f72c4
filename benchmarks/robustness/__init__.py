"""Robust accuracy of the recipes and their baselines."""
