"""The adversaries of robust training, their pair, and its losses."""
