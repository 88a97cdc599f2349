"""Channels in Sionna's terms: its models and ray tracer, its layout, and the way of a signal through them.

Channels that need no Sionna are in `grs_sionna.fading`.
"""
