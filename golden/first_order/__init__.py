"""The first-order core: the papers' algorithms, the program that stands for them, and its machine."""
