"""The circuit of the first-order core."""
