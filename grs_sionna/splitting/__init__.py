"""From requests to message units, layers, rate regions and rate allocations.

Nothing here knows a channel or a beam.
"""
