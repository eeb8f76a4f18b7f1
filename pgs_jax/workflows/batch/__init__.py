"""`pgs run`: from the folders of many specimens to their strain, laws, cards and reports."""
