"""The operator in correspondence form: a stress law on the triangles of any outline."""
