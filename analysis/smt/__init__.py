"""Bit-precise proofs about a design's arithmetic. `docs/certify.md` says what each covers."""
