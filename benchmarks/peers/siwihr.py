"""The SIwIHR model as its peers need it: plain arithmetic on any kind of array."""

import numpy as np

MU, BETA1, BETA2, K, P = 2.7e-5, 0.15, 0.4, 0.2, 0.65
SIGMA, THETA1, THETA2, W3 = 1e-5, 0.015, 0.035, 2e6
SIDE, END = 30, 50
DIFFUSION = np.array([0.5, 0.5, 0.5, 0.25, 0.5])


def reactions(S, Iw, I, H, R, u=0.0):
    N = S + Iw + I + H + R
    infections, doses = S * (BETA1 * Iw + BETA2 * I) / (N + 1e-300), u * S
    return (
        MU * (N - S) - infections - doses,
        infections - (K + MU) * Iw,
        (1 - P) * K * Iw - (SIGMA + THETA1 + MU) * I,
        P * K * Iw + SIGMA * I - (THETA2 + MU) * H,
        THETA1 * I + THETA2 * H + doses - MU * R,
    )


def initial_square(cells):
    """On a grid of cells by cells, which must be a multiple of 30 to fit the seed."""
    state = np.zeros((5, cells, cells))
    state[0] = 4500
    seed = slice(14 * cells // SIDE, 15 * cells // SIDE)
    state[:, seed, seed] = np.reshape([4000, 200, 200, 86, 14], (5, 1, 1))
    return state


def stable_steps(cells, multiple=1):
    """The fewest steps of RK4 that diffusion allows on this grid."""
    fastest = 8 * DIFFUSION.max() * (cells / SIDE) ** 2 + 0.3
    return multiple * int(np.ceil(END * fastest / 2.75 / multiple))
