"""Running batches of paths: seeds, workers, progress and checkpoints."""
