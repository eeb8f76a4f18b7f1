"""`pgs predict`: a law or a model at work, on a new part or on a measured test."""
