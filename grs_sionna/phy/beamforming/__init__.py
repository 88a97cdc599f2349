"""Beams as Sionna blocks: applying them, optimising them for each batch item, and their rates.

`LayerPrecoder` and `LayerRates` are tensor operations. `RateSplittingPrecoder` calls the optimiser.
"""
