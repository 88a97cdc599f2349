"""Computing a study's slots: their channels, the tasks that hold them, and the workers that do the tasks.

Nothing here writes to a disk.
"""
