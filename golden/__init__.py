"""Private. Number formats, the frozen design, and the integer model that defines the numerics."""
