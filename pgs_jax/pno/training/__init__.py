"""Training those networks on a rectangular window."""
