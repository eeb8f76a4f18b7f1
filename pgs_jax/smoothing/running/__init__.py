"""Running a long series: chunks, processes and results."""
