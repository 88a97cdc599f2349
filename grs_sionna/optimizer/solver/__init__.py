"""From one problem to a local optimum: a run, its starts, and the choice among runs.

Nothing here knows the name of a scheme.
"""
