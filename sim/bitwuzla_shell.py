"""Stands in for the `bitwuzla` program, which SymbiYosys runs and the wheel does not have: SMT-LIB in, answers out."""

import sys

import bitwuzla

if __name__ == "__main__":
    if "--help" in sys.argv:
        # SymbiYosys tells the versions apart by this flag.
        print("--lang")
    else:
        bitwuzla.Parser(bitwuzla.TermManager(), bitwuzla.Options()).parse("<stdin>")
