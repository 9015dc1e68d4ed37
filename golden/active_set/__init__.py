"""The dual active-set core: its design as data, its integer model, its schedule and its area."""
