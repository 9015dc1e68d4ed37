"""Proposes certified designs. Nothing here is trusted: the proof checks each."""
