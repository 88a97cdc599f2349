"""What a study leaves behind: the results folder, and its tables, plots and terminal summary.

Nothing here computes a slot.
"""
