"""Physics-guided smoothing and its baselines."""
