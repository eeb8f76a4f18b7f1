"""What the scripts of the paper's studies share."""
