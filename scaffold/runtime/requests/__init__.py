"""Requests to generators. `sending.py` has the way of one, from top to bottom."""
