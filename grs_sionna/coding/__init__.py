"""Bits to symbols and back, on NumPy arrays: codes, constellations and demapping.

Nothing here is a Sionna block, or knows about users and layers.
"""
