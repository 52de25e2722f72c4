"""Generated training programs, each run with stock optimizers by hand and with a pair."""
