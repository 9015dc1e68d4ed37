"""From a standard form to a first-order design: ALM with PGM, or ADMM."""
