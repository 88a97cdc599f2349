"""From the name of a scheme to the problems that the solver is given.

What is special about one scheme or baseline belongs here.
"""
