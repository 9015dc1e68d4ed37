"""Private. From a standard form to a design: scaling, search, ranges and guarantees."""
