"""Samples a store's traffic for the hit-rate curve and the hot keys. `hotset.insight` reads it.

- `ring`: the sampling ring, to which every process adds sampled uses and keys' names
- `spatial`: which keys are in a sample
"""
