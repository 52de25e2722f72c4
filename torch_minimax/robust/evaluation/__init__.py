"""Judging a classifier by the attacks that it withstands."""
