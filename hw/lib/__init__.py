"""Blocks and helpers that every core shares."""
