"""Training loops: Lightning's for networks, and a bare one for small games."""
