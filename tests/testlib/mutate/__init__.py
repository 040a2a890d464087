"""Seeded mutants of small volumes, mounted, walked and written in a guest."""
