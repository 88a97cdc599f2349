"""What transmitter and receivers agree on: the loading, the place of each bit, and the resource grid.

The blocks of `phy` all read it, and none of them belongs here.
"""
