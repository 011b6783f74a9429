"""The runtime, in layers. Each imports only those below it, also for types.

requests/    What happens between `gen` and a generator
calls/       What happens between a call of a scaffold and its result
resources/   What the requests of a run compete for
(here)       Plain types: errors, limits, events, hooks, the generator protocol, stats
"""
