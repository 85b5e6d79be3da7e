"""Columns as real tables have them, and changes of their units."""

import numpy as np


def awkward_column(name, size, seed=0):
    """Labels, a column that depends on them, and a standard normal one."""
    rng = np.random.default_rng(seed)
    labels, (z, other), chance = (
        rng.integers(8, size=size),
        rng.normal(size=(2, size)),
        rng.random(size),
    )
    z = z + labels / 4 - 1
    return labels, COLUMNS[name](z, chance), other


COLUMNS = {
    "smooth": lambda z, _: z,
    "a cap": lambda z, _: np.minimum(z, 0.5),
    "a common value inside": lambda z, chance: np.where(chance < 0.3, np.pi / 10, z),
    "a common value apart": lambda z, chance: np.where(chance < 0.3, 0, 1 + np.exp(z)),
    "a straggler": lambda z, _: np.append(-4320, z[1:]),
    "counts": lambda z, _: np.rint(np.abs(3 * z)),
    "a long tail": lambda z, _: np.exp(2 * z),
}
