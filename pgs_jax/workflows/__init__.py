"""File-to-file jobs that join reading, numerics and reporting: one for each command."""
