"""From a strictly convex problem to an active-set design."""
