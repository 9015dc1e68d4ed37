"""Turns a convex problem into a verified fixed-point FPGA solver core."""
