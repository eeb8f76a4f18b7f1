"""From other programs' files to a Measurement."""
