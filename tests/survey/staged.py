"""A synthetic three-stage sample, on which R's survey package gave the values in the tests."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

STAGES = {
    "strata": [["stratum"], ["tenure"]],
    "stages": ["village", "home", "person"],
    "fpc": ["villages", "homes", "people"],
}


def staged_sample():
    """Made by arithmetic alone, so that no random generator can change it."""
    levels = {"stratum": 3, "village": 4, "tenure": 2, "home": 3, "person": 2}
    index = pd.MultiIndex.from_product(map(range, levels.values()), names=list(levels))
    table, row = index.to_frame(index=False), np.arange(144)
    cluster = row // 12
    table["district"] = np.where(table.stratum == 0, 1 + row // 6 % 2, 2 + row // 4 * 7 % 3)
    table["x"] = 1 + row * 37 % 71 / 10
    table["y"] = np.exp(row * 53 % 97 / 60 + cluster * 5 % 7 / 8) + table.x
    table["gappy"] = table.y.where((cluster % 5 != 0) & (row % 7 != 0))
    table["w"] = 20.0 + row * 29 % 43
    table["villages"] = 6 + 5 * table.stratum
    table["homes"] = 3 + cluster % 4 + 2 * table.tenure
    table["people"] = 2 + row // 2 % 3
    table["split"] = table.stratum.where(cluster != 11, 3)
    signs = hadamard(16)
    side = signs[1 + cluster // 2] * (2 * (cluster % 2) - 1)[:, None]
    steps = 2**-1.5 * (signs[1 + row % 15] - signs[1 + (row + 1) % 15])
    steps[7, 3] = steps[90, 11] = -1.2  # a negative weight
    replicates = [
        pd.DataFrame(table.w.to_numpy()[:, None] * (1 + change), columns=range(1, 17)).add_prefix(k)
        for k, change in {"fay": 0.7 * side, "sdr": steps}.items()
    ]
    return table.join(replicates)
