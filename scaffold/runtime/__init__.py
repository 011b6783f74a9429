"""Frames, the driver, limits, the memo, combinators, hooks and events."""
