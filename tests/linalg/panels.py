"""Panels with many levels."""

import numpy as np


def with_firms(data, count):
    """Give each unit a firm at random, and a new one with chance one in three a period."""
    rng = np.random.default_rng(0)
    spell = np.cumsum((data["id"].diff() != 0) | (rng.random(len(data)) < 1 / 3))
    return data.assign(firm=rng.integers(count, size=len(data) + 1)[spell])
