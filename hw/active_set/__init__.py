"""The circuit of the active-set core. `docs/active-set.md` describes it."""
