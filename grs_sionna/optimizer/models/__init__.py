"""Rate models, which turn beams into the bound of each row of a rate region.

There is one for each kind of channel knowledge.
"""
