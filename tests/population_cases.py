"""A small group of made-up slices, each a known deformation of one organ."""

import numpy as np
from registration_cases import organ, speckle
from support import picture

SHAPE, SPACING = (64, 64), 2.25


def bend(number, count):
    """The maps of a group have the identity for their mean."""
    phase = 2 * np.pi * number / count
    return lambda p: p * (1 + 0.06 * np.cos(phase)) + 2.5 * np.sin(p[..., ::-1] / 17 + phase)


def seen_through(truth, function=organ):
    return picture(lambda *x: function(*np.moveaxis(truth(np.stack(x, -1)), -1, 0)), SHAPE, SPACING)


def regions(x, y):
    """Labels that follow the organ's brightness, and one that is negative."""
    bright = speckle(0)(x, y) > 0.5
    return (np.hypot(x, 1.1 * y) < 49) * np.where(bright, np.where(x > 0, 7, 2001), -3)


def dice(one, other, labels=(7, 2001, -3)):
    shared = [
        2 * ((one == n) & (other == n)).sum() / ((one == n).sum() + (other == n).sum())
        for n in labels
    ]
    return np.mean(shared)
