"""What a run shows: figures, tables and an estimate of its time."""
