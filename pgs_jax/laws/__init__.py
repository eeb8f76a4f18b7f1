"""Classical hyperelastic laws: their energies, their fit to a test, and their solver cards."""
