"""The cost of solving convex-concave games."""
