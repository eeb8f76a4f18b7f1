"""One writer a format, over one description of the fields."""
