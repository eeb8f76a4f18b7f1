"""One module a file format, over one table reader."""
