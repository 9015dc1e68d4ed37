"""The proof of a certified design. It is trusted, and imports no search."""
