"""Cycles against time: the clock to assume, the smallest core for a deadline, and the smallest board."""
