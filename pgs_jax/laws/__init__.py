"""Choosing a classical law for a test, and describing it."""
