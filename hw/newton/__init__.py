"""The circuit of the Newton core. `docs/newton.md` describes it."""
