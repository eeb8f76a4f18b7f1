"""Materials as pure functions from deformation to stress, and the solver of a membrane made of one."""
