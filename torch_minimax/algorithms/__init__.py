"""Pairs: who is evaluated where, and in what order."""
