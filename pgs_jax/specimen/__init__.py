"""The tracked region as a body: outline, holes, cuts, virtual work and section forces."""
