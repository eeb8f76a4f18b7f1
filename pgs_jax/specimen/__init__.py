"""The tracked region as a body: its holes and its cuts."""
