"""Sweeps of a design's options."""
