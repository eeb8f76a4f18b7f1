"""The one engine that fits a material to a test: residuals, descent, starts, intervals and the verdict."""
