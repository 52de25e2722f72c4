"""Hydra configs of the recipes."""
