"""Requests for files by their popularity."""

import numpy as np


def zipf_requests(
    num_users: int, num_files: int, exponent: float, per_user: int, rng: np.random.Generator
) -> dict[int, list[int]]:
    """User -> the files that it requests, both numbered from 1. More users extend fewer.

    Each user picks `per_user` different files, one after another. Of those that are left, it picks file `f`
    with a probability proportional to `f ** -exponent`.
    """
    popularity = np.arange(1.0, num_files + 1) ** -exponent
    requests = {}
    for user in range(1, num_users + 1):
        # In a race of exponential waiting times, each wins in proportion to its rate.
        waits = rng.exponential(size=num_files) / popularity
        requests[user] = sorted((np.argpartition(waits, per_user - 1)[:per_user] + 1).tolist())
    return requests
