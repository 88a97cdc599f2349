"""Choosing beams and rates: the entry points, their options, and the `Design` that they return.

The work is done by `models`, `solver`, `schemes` and `paper`, each of which builds on those before it.
"""
