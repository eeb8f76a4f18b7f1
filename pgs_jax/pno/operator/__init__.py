"""The operator G on a body of bonds, and its static solver."""
