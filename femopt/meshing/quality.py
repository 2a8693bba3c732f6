"""Angles of simplices, and vertex moves that respect them.

A cell's quality is the smallest sine of its (dihedral) angles, negative if it is inverted.
"""

from __future__ import annotations

import numba
import numpy as np

from femopt.runtime.arrays import Array

Vector = tuple[float, float, float]
"""The kernels pass tuples, where arrays would be allocated."""


def sine_of(degrees: float) -> float:
    """The quality of a cell whose worst angle is this."""
    return float(np.sin(np.radians(degrees)))


@numba.njit(cache=True, fastmath=True)
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@numba.njit(cache=True, fastmath=True)
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@numba.njit(cache=True, fastmath=True)
def _facet_normals(points: Array, cells: Array, n: int) -> tuple[tuple[Vector, ...], float]:
    """The inward normal opposite each corner of cell n, and the cell's determinant.

    A normal's length is proportional to its facet's area. A triangle's fourth normal is 0.
    """
    p, q, r = cells[n, 0], cells[n, 1], cells[n, 2]
    ax, ay = points[q, 0] - points[p, 0], points[q, 1] - points[p, 1]
    bx, by = points[r, 0] - points[p, 0], points[r, 1] - points[p, 1]
    a, b, c, last = (ax, ay, 0.0), (bx, by, 0.0), (0.0, 0.0, 1.0), (0.0, 0.0, 0.0)
    if cells.shape[1] == 4:
        s = cells[n, 3]
        a, b = (ax, ay, points[q, 2] - points[p, 2]), (bx, by, points[r, 2] - points[p, 2])
        c = points[s, 0] - points[p, 0], points[s, 1] - points[p, 1], points[s, 2] - points[p, 2]
        last = cross(a, b)
    u, v = cross(b, c), cross(c, a)
    first = -u[0] - v[0] - last[0], -u[1] - v[1] - last[1], -u[2] - v[2] - last[2]
    return (first, u, v, last), dot(a, u)


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _cosine(a: Vector, b: Vector) -> float:
    """Of the angle between the facets with these normals, as a signed square."""
    product = -dot(a, b)
    return product * abs(product) / (dot(a, a) * dot(b, b) + 1e-300)


@numba.njit(cache=True, fastmath=True)
def _cosine_range(points: Array, cells: Array, n: int) -> tuple[float, float, float]:
    """The extreme cosines of the angles of cell n, as signed squares, and its determinant."""
    (a, b, c, d), determinant = _facet_normals(points, cells, n)
    first = _cosine(a, b), _cosine(a, c), _cosine(b, c)
    second = (_cosine(a, d), _cosine(b, d), _cosine(c, d)) if cells.shape[1] == 4 else first
    low = min(first[0], first[1], first[2], second[0], second[1], second[2])
    return low, max(first[0], first[1], first[2], second[0], second[1], second[2]), determinant


@numba.njit(cache=True, fastmath=True)
def quality(points: Array, cells: Array, n: int) -> float:
    low, high, determinant = _cosine_range(points, cells, n)
    sine = np.sqrt(max(1 - max(high, -low), 0.0))
    return sine if determinant > 0 else -sine


@numba.njit(cache=True)
def _cosines(points: Array, cells: Array) -> Array:
    squares = np.empty((3, len(cells)))
    for n in range(len(cells)):
        squares[0, n], squares[1, n], squares[2, n] = _cosine_range(points, cells, n)
    return squares


def _usual(points: Array, cells: Array) -> tuple[Array, Array]:
    """One type of each argument keeps the kernels from being compiled again."""
    return np.require(points, float, ["C", "W"]), np.require(cells, np.int32, ["C", "W"])


@numba.njit(cache=True)
def _determinants(points: Array, cells: Array) -> Array:
    found = np.empty(len(cells))
    for n in range(len(cells)):
        found[n] = _facet_normals(points, cells, n)[1]
    return found


def determinants(points: Array, cells: Array) -> Array:
    return _determinants(*_usual(points, cells))


def angles(points: Array, cells: Array) -> tuple[Array, Array]:
    """The smallest and the largest (dihedral) angle of each cell, in degrees."""
    squares = _cosines(*_usual(points, cells))[1::-1].clip(-1, 1)
    smallest, largest = np.degrees(np.arccos(np.sign(squares) * np.sqrt(np.abs(squares))))
    return smallest, largest


def angle_range(points: Array, cells: Array) -> tuple[float, float]:
    smallest, largest = angles(points, cells)
    return float(smallest.min()), float(largest.max())


def qualities(points: Array, cells: Array) -> Array:
    low, high, determinant = _cosines(*_usual(points, cells))
    return np.sign(determinant) * np.sqrt(np.maximum(1 - np.maximum(high, -low), 0))


@numba.njit(cache=True)
def _facet_sums(points: Array, cells: Array) -> Array:
    """For each vertex, over its cells: the opposite normals, their lengths, the determinants."""
    sums = np.zeros((len(points), 5))
    for n in range(len(cells)):
        normals, determinant = _facet_normals(points, cells, n)
        for corner in range(cells.shape[1]):
            vertex, normal = cells[n, corner], normals[corner]
            for axis in range(3):
                sums[vertex, axis] += normal[axis]
            sums[vertex, 3] += np.sqrt(dot(normal, normal))
            sums[vertex, 4] += determinant
    return sums


def boundary_normals(points: Array, cells: Array) -> tuple[Array, Array]:
    """For each vertex the outward normal, weighted by area, and its height above its cells.

    The facets opposite a vertex add up to nothing in the interior, and to the boundary's patch
    elsewhere. The normal is scaled by their total area, so it is short at the tip of a crack.
    """
    sums = _facet_sums(points, cells)
    return sums[:, : points.shape[1]] / sums[:, 3:4], sums[:, 4] / sums[:, 3]


@numba.njit(cache=True)
def try_moves(
    points: Array,
    cells: Array,
    stars: tuple[Array, Array],
    vertices: Array,
    moves: Array,
    enough: float,
) -> None:
    """Move each vertex by the first of its `moves` that leaves its cells at least `enough` good.

    If none does, take the move that is best for them, or stay.
    """
    starts, members = stars
    home, dim = np.empty(3), points.shape[1]
    for n, vertex in enumerate(vertices):
        first, best, choice = starts[vertex], -2.0, -1
        for axis in range(dim):
            home[axis] = points[vertex, axis]
        # The move -1 is to stay. Mostly the first move is good enough, so that comes before it.
        for turn in range(moves.shape[1] + 1):
            move = -turn if turn < 2 else turn - 1
            for axis in range(dim):
                points[vertex, axis] = home[axis] + (moves[n, move, axis] if move >= 0 else 0.0)
            worst, place = 1.0, first
            for k in range(first, starts[vertex + 1]):
                own = quality(points, cells, members[k])
                if own < worst:
                    worst, place = own, k
                    if worst < min(best - 1e-9, enough):
                        break
            # The cell that stopped this move is likely to stop the next, so it goes first.
            members[first], members[place] = members[place], members[first]
            if worst >= enough or worst > best + (1e-9 if move >= 0 else -1e-9):
                best, choice = worst, move
            if worst >= enough and move >= 0:
                break
        for axis in range(dim):
            points[vertex, axis] = home[axis] + (moves[n, choice, axis] if choice >= 0 else 0.0)
