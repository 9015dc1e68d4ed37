"""The core for ALM with Newton steps: a program of sums of products, and the machine that runs it."""
