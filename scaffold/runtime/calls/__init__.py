"""Calls of scaffolds: frames, the driver, the combinators, the memo and strict mode."""
