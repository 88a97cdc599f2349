"""From requests to message units, layers, rate regions and rate allocations."""
