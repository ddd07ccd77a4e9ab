"""Item response theory: the model, its response curves, its prior, and the reading of answers."""
