"""Puzzles in words: a small model reads each condition, and the SAT model searches over what it read."""
