"""Certified mode: designs whose accuracy and iteration count are proved. `docs/guarantees.md` has the theorems."""
