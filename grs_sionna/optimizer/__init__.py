"""Rate models, and the solvers that choose beams and rates."""
