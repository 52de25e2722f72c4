"""One module per experiment. Each has a ``run(run: Run)`` that returns its results by method."""
