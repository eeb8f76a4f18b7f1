"""Physics-guided smoothing of DIC displacement fields, and material learning from them."""
