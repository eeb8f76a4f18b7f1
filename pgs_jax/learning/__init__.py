"""Training and prediction, with the peridynamic operator or with the library of invariants."""
