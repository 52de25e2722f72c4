"""Timing side by side, printing tables and running the command."""
