"""The coordinates in which a mesh is built.

They are centred, turned and scaled by the input itself, and rounded. So input that differs by a shift, a
rotation or a unit gives the builder the very same numbers, and it breaks every tie in the same way.
"""

import numpy as np
import scipy

from lgmformula._typing import Floats, Ints
from lgmformula.mesh.surface import EARTH_RADIUS, cross, degrees, dot, embed, length, unit

# The grid of the rounding, where the input has a radius of 1. It is far above the error of a change of units.
_GRID = 2.0**-26
# Distances and moments that differ by less than this share are tied.
_TIE = 1e-6
# Kilometres within which points on the globe differ by rounding alone.
_ONE_PLACE = 1e-9
# No edge on the globe is above this share of the radius, so that flat triangles stay near the surface.
LONGEST_ON_GLOBE = 0.35


def rounded(values: Floats | float) -> Floats:
    """Positive numbers, with the digits that a change of units disturbs taken off."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction / _GRID) * _GRID, exponent)


class Frame:
    """The plane. The unit of length is the points' radius, or `reach` if the mesh goes farther than that."""

    lonlat = False

    def __init__(self, points: Floats, reach: float) -> None:
        self.origin = points[0] + (points - points[0]).mean(axis=0)
        self.axes = _axes(points - self.origin)
        self.scale = max(float(length(points - self.origin).max()), reach) or 1.0

    def inward(self, points: Floats) -> Floats:
        return np.round((points - self.origin) @ self.axes.T / self.scale / _GRID) * _GRID + 0.0

    def outward(self, points: Floats) -> Floats:
        return self.origin + self.scale * points @ self.axes

    def distance(self, value: Floats | float) -> Floats:
        """A user's length in these coordinates."""
        return rounded(value / self.scale)

    def settle(self, points: Floats) -> Floats:
        """The nearest points on the surface."""
        return points

    def triangulate(self, points: Floats) -> Ints:
        """The Delaunay triangles, counter-clockwise."""
        return _delaunay(points)

    def circumcentres(self, corners: Floats) -> Floats:
        first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
        spoke = dot(first, first)[:, None] * second - dot(second, second)[:, None] * first
        return corners[:, 0] + spoke[:, ::-1] * [1, -1] / (2 * cross(first, second))[:, None]

    def scaffold(self, points: Floats) -> Floats:
        """Far points that keep the given ones off the convex hull, where triangles can be flat."""
        return 4 * length(points).max() * _TRIANGLE


class GlobeFrame(Frame):
    """A sphere with the middle of the input at its north pole."""

    lonlat = True

    def __init__(self, points: Floats, reach: float) -> None:
        placed = embed(points, True)
        middle = placed.mean(axis=0) if len(points) else np.zeros(3)
        up = unit(middle) if length(middle) > _TIE * EARTH_RADIUS else np.array([0.0, 0.0, 1.0])
        east = unit(np.cross(np.eye(3)[np.argmin(np.abs(up))], up))
        level = np.array([east, np.cross(up, east)])
        axes = _axes(placed @ level.T)
        self.axes = np.vstack([axes @ level, up])
        extent = max(length(placed - EARTH_RADIUS * up).max(initial=0), min(reach, EARTH_RADIUS))
        self.radius = float(rounded(EARTH_RADIUS / extent)) if extent > _ONE_PLACE else 1.0
        self.scale = EARTH_RADIUS / self.radius

    def inward(self, points: Floats) -> Floats:
        placed = embed(points, True) @ self.axes.T / self.scale
        return self.settle(np.round(placed / _GRID) * _GRID + 0.0)

    def outward(self, points: Floats) -> Floats:
        return degrees(points @ self.axes)

    def distance(self, value: Floats | float) -> Floats:
        """The chord of a user's length."""
        return rounded(2 * self.radius * np.sin(np.minimum(value / EARTH_RADIUS, np.pi) / 2))

    def settle(self, points: Floats) -> Floats:
        return self.radius * unit(points)

    def triangulate(self, points: Floats) -> Ints:
        if points[:, 2].min() > -self.radius / 2:
            # The stereographic map keeps circles, and with them the Delaunay triangles.
            return _delaunay(points[:, :2] / (1 + points[:, 2:] / self.radius))
        if len(points) < 4:
            return np.empty((0, 3), dtype=np.int64)
        hull = scipy.spatial.ConvexHull(points, qhull_options="QJ" if len(points) < 5 else None)
        corners = points[hull.simplices]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        outward = dot(normals, hull.equations[:, :3]) > 0
        return np.where(outward[:, None], hull.simplices, hull.simplices[:, ::-1]).astype(np.int64)

    def circumcentres(self, corners: Floats) -> Floats:
        first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
        # The normal points to the centre too, but loses its digits in a small triangle.
        up = unit(corners[:, 0])
        normal = np.cross(first, second)
        spoke = np.cross(dot(first, first)[:, None] * second - dot(second, second)[:, None] * first, normal)
        centres = corners[:, 0] + spoke / (2 * dot(normal, normal))[:, None]
        wide = length(centres) < self.radius / 2
        return self.settle(np.where(wide[:, None], normal, centres * np.sign(dot(normal, up))[:, None]))

    def scaffold(self, points: Floats) -> Floats:
        if len(points) and points[:, 2].min() > 0.9 * self.radius:
            ring = super().scaffold(points[:, :2]) / self.radius
            return self.settle(np.column_stack([ring, np.ones(len(ring))]))
        # These may fall inside the mesh, and must not crowd what is there.
        spread = self.settle(_SPREAD)
        return spread[scipy.spatial.KDTree(points).query(spread)[0] > self.radius / 10]


# Irregular on purpose: four points on one circle would leave the triangulation a tie to break.
_TRIANGLE = np.array([[1.0, 0.013], [-0.51, 0.87], [-0.49, -0.86]])
_HEIGHTS = (np.arange(14) + 0.5) / 7 - 1
_TURNS = np.pi * (3 - np.sqrt(5)) * np.arange(14) + 0.1
_SPREAD = np.column_stack([np.cos(_TURNS), np.sin(_TURNS), _HEIGHTS / np.sqrt(1 - _HEIGHTS**2)])


def frame_for(points: Floats, lonlat: bool, reach: float) -> Frame:
    return (GlobeFrame if lonlat else Frame)(np.unique(points, axis=0), reach)


def _axes(points: Floats) -> Floats:
    """Axes through the farthest point, with the longer tail of the points above."""
    distances = length(points)
    if not distances.any():
        return np.eye(2)
    farthest = points[distances >= (1 - _TIE) * distances.max()][:64]
    first = unit(farthest)
    second = first[:, ::-1] * [-1, 1]
    along, across = (points @ axis.T / distances.max() for axis in (first, second))
    # Points on a grid tie for the farthest. Their moments tell them apart, unless by symmetry it is all one.
    tilt = (across * (across**2 + along / np.e + along**2 / np.pi)).mean(axis=0)
    score = np.abs(tilt) + (along**3).mean(axis=0) / np.e + (along**2).mean(axis=0)
    best = np.argmax(score >= score.max() - _TIE)
    side = -1 if tilt[best] < -_TIE else 1
    return np.array([first[best], side * second[best]])


def _delaunay(points: Floats) -> Ints:
    triangles = scipy.spatial.Delaunay(points - points.mean(axis=0)).simplices.astype(np.int64)
    corners = points[triangles]
    turn = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    return triangles[turn > 0]
