"""Force records, and how they join the frames."""
