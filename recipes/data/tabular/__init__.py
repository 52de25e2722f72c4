"""Readers of CSV and LIBSVM files."""
