"""The four algorithms of Zhao, Cui, Yang and Shamai (arXiv 2201.07386), one in each file.

This is the only package that imports CVXPY.
"""
