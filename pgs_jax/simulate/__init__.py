"""Virtual biaxial tests, with the truth kept."""
