import numpy as np


def line(p, count):
    return p.slope.item() * np.arange(count) + p.offset.item()
