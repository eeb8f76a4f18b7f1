"""A test, apart from its material: the region, its edges, the loads, the clock and the mounting."""
