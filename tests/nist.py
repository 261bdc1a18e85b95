"""The 27 nonlinear regression problems of NIST's Statistical Reference Datasets."""

import re
from types import SimpleNamespace

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval


def peaks(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))


def rational(b, x):
    return polyval(x, b[: b.size // 2 + 1]) / polyval(x, [1, *b[b.size // 2 + 1 :]])


def cycles(b, x):
    waves = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], lambda b, x: b[::2] @ exp(-b[1::2, None] * x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, t, x: b[0] - b[1] * t * exp(-b[2] * x),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def load(folder, name):
    text = (folder / f"{name}.dat").read_text()
    *starts, certified, std = np.array([row.split() for row in re.findall(r"^ +b\d+ = +(.*)", text, re.M)], float).T
    first = int(re.search(r"Data +\(lines +(\d+)", text)[1])
    y, *x = np.loadtxt(text.splitlines()[first - 1 :]).T
    y = np.log(y) if name == "Nelson" else y

    def residual(b):
        with np.errstate(all="ignore"):
            return MODELS[name](b, *x) - y

    return SimpleNamespace(residual=residual, starts=starts, certified=certified, std=std)


def digits(values, certified):
    return float(-np.log10(np.abs(values / certified - 1).max() + 1e-11))
