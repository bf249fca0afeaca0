"""What XLA's GPU compiler makes of the main jobs. Nothing runs, so no GPU is needed."""
