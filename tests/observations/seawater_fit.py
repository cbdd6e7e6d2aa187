"""Fits the polynomials of jaxda/observations/quantities/seawater.py to gsw, and prints them."""

import itertools

import gsw
import numpy as np


def fit(variables, target, weight, degree):
    powers = [
        exponents
        for exponents in itertools.product(range(degree + 1), repeat=len(variables))
        if sum(exponents) <= degree
    ]
    terms = [np.prod([x**n for x, n in zip(variables, ns, strict=True)], 0) for ns in powers]
    design = weight[:, None] * np.array(terms).T
    coefficients = np.linalg.lstsq(design, target, rcond=None)[0]
    return ", ".join(f"{number:.7g}" for number in coefficients)


if __name__ == "__main__":
    # Chebyshev points, which keep the error small at the edges of the range.
    nodes = np.cos(np.linspace(0, np.pi, 24))
    s, t, p = (axis.ravel() for axis in np.meshgrid(nodes, nodes, nodes))
    salinity = gsw.SR_from_SP(42 * ((s + 1) / 2) ** 2)
    celsius = 19 + 22 * t
    decibars = 5500 + 5500 * p
    warming = gsw.pt_from_t(salinity, celsius, 0, decibars) - celsius
    print(fit([s, t, p], warming, decibars / 5500, 6))
    print(fit([s, t], gsw.pt_from_CT(salinity, celsius) - celsius, np.ones_like(s), 8))
