"""Time and memory, beside peers and loops written by hand."""
