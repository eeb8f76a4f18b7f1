"""Material cards and meshes for finite-element solvers, in mm, N and MPa."""
