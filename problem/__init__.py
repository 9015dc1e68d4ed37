"""Private. Readers, input checks and MPC condensing, ending in one standard form."""
