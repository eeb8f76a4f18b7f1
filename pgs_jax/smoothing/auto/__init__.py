"""The choices that the auto preset makes from the data, and the fit that follows from them."""
