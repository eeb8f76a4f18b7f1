"""The one table engine: text, cells, headers, rows, and the role of each column."""
