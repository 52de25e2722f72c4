"""Attacks, and what they need to know of any model."""
