"""The four algorithms of Zhao, Cui, Yang and Shamai (arXiv 2201.07386), on CVXPY."""
