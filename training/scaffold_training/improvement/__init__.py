"""`scaffold improve`: a model learns from the scores of its own runs.

A round samples runs (`sampler`), weighs each reply by its reward (`methods`), trains an adapter (`update`) and scores
it on records that were held out. `rounds` repeats that, and `folder` keeps what a killed command needs to go on.
"""
