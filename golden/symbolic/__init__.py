"""The model on symbols, for the SMT solvers."""
