"""Reproducing-kernel shape functions, and fields fitted with them."""
