"""Vectors of tensors, finite checks and clipping, ranks, and the private torch names that the library needs."""
