"""Flags to calls; no numerics."""
