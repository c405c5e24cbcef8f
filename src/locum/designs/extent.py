"""The whole of a domain, edges and tails included, over which an emulator's tolerance must hold.

A domain's own cube follows the priors, so its draws seldom reach their tails. The cube here is
linear in each input, which also keeps linear constraints linear. Only the inputs of a joint
distribution keep the domain's coordinates, and so does a wide loguniform one that no constraint
names, whose lower decades would otherwise be a single point.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection, KDTree, QhullError

from locum.problem.arrays import Indices, Mask, Matrix, Vector
from locum.problem.feasible import feasible_units
from locum.problem.joints import Draws, Joint
from locum.problem.marginals import LogUniform, Uniform
from locum.problem.space import Domain

MIN_SPEED = 1e-9  # a direction that closes on a facet more slowly than this never meets it
PROJECTIONS = 6  # rounds of projection onto the constraints; a point still outside is discarded
INSET = 1e-9  # of the cube: keeps rounding from taking a point on a face across it
SLACK = 1e-6  # of the cube: a point this far outside is taken to be on its edge
DIGITS = 7  # of an input's range, to which a run's inputs are rounded
MAX_VERTEX_INPUTS = 6  # vertices grow exponentially in number
POOL, POOL_PER_INPUT = 600, 150  # candidate points; each step predicts at all of them
MAX_LISTED = 10_000  # points of a finite domain that are all listed, which bounds the memory
MAX_LINEAR_RATIO = 100  # of a loguniform input's bounds; a wider one keeps its log scale
BISECTIONS = 12  # they find a curved boundary to 1/4096 of the step
MIN_STEP = 0.003  # of the longest; random steps are loguniform between the two


@dataclass(frozen=True)
class Polytope:
    """The points u of the cube with `cuts` · u ≤ `limits`. Each cut has length one."""

    cuts: Matrix
    limits: Vector

    @cached_property
    def _facets(self) -> tuple[Matrix, Vector]:
        d = self.cuts.shape[1]
        normals = np.vstack([np.eye(d), -np.eye(d), self.cuts])
        return normals, np.concatenate([np.ones(d), np.zeros(d), self.limits])

    def vertices(self) -> Matrix:
        """Every vertex, which suits few dimensions only; or none, if it is too thin for Qhull."""
        (normals, limits), d = self._facets, self.cuts.shape[1]
        if d == 1:
            ends, upper = limits / normals[:, 0], normals[:, 0] > 0
            return np.array([[ends[~upper].max()], [ends[upper].min()]])
        # Qhull needs a point well inside: the centre of the largest ball that fits.
        rows = np.column_stack([normals, np.ones(len(normals))])
        ball = linprog(np.append(np.zeros(d), -1), rows, limits)
        if not ball.success:
            return np.zeros((0, d))
        try:
            found = HalfspaceIntersection(np.column_stack([normals, -limits]), ball.x[:d])
        except QhullError:
            return np.zeros((0, d))
        corners = np.clip(found.intersections, 0, 1)
        return corners[np.unique(corners.round(7), axis=0, return_index=True)[1]]

    def onto_faces(self, unit: Matrix, steps: Indices, rng: Generator) -> Matrix:
        """Walk each point into a facet `steps` times, never leaving one that it has met.

        One step ends on a facet, and d steps on a vertex. An emulator is at its worst on these
        faces, and uniform draws never fall there.
        """
        (normals, limits), (n, d) = self._facets, unit.shape
        unit, free = unit.copy(), np.tile(np.eye(d), (n, 1, 1))  # projects on the present face
        for step in range(int(steps.max(initial=0))):
            rows = np.flatnonzero(steps > step)
            along = free[rows] @ normals.T
            possible = (along**2).sum(axis=1) > MIN_SPEED
            aim = (possible * rng.random(possible.shape)).argmax(axis=1)
            direction = along[np.arange(len(rows)), :, aim]
            speed, room = direction @ normals.T, np.maximum(limits - unit[rows] @ normals.T, 0)
            time = np.where(speed > MIN_SPEED, room / np.maximum(speed, MIN_SPEED), np.inf)
            unit[rows] += np.nan_to_num(time.min(axis=1), posinf=0)[:, None] * direction
            met = along[np.arange(len(rows)), :, time.argmin(axis=1)]
            met /= np.maximum(np.linalg.norm(met, axis=1, keepdims=True), MIN_SPEED)
            free[rows] -= met[:, :, None] * met[:, None]
        return np.clip(unit, 0, 1)

    def towards_inside(self, unit: Matrix) -> Matrix:
        """Alternating projections. A point in a sharp corner may still lie just outside."""
        unit = np.clip(unit, 0, 1)
        for _ in range(PROJECTIONS if len(self.cuts) else 0):
            for cut, limit in zip(self.cuts, self.limits, strict=True):
                unit -= np.maximum(unit @ cut - limit, 0)[:, None] * cut
            unit = np.clip(unit, 0, 1)
        return unit


@dataclass(frozen=True)
class Extent:
    domain: Domain

    @property
    def inputs(self) -> int:
        return len(self.domain.names)

    @cached_property
    def box(self) -> tuple[Vector, Vector]:
        """The least and the greatest value of each input."""
        corners = np.random.default_rng(0).random((200, self.inputs)).round()
        points = self.domain.from_unit(np.vstack([corners, 1 - corners]))
        low, high = points.min(axis=0), points.max(axis=0)
        drawn, prior = np.flatnonzero(self._columns(Draws)), self.domain.prior
        low[drawn], high[drawn] = prior.low[drawn], prior.high[drawn]
        indicators = self.domain.discrete.indicators
        low[indicators], high[indicators] = 0, 1
        # Other densities may vanish at their ends, which then lie outside the support.
        parameter = np.arange(self.inputs) < len(self.domain.prior.names)
        parameter &= ~self._integer
        inset = INSET * (high - low) * (parameter & ~self._columns(Uniform | LogUniform | Draws))
        return low + inset, high - inset

    def points(self, unit: Matrix) -> Matrix:
        return self.domain.discrete.snap(self._unrounded(unit))

    def unit(self, points: Matrix) -> Matrix:
        low, high = self.box
        unit = (points - low) / np.where(high > low, high - low, 1.0)
        if self._as_prior.any() and len(points):
            unit = np.where(self._as_prior, self.domain.to_unit(points), unit)
            for columns, scale, rows in self._tables:  # the first coordinate picks the row
                unit[:, columns[0]] = (rows.query(points[:, columns] / scale)[1] + 0.5) / rows.n
        return unit

    def allows(self, points: Matrix) -> Mask:
        """Whether the model may be run at each point. Not even rounding may break a constraint."""
        allowed, values = self.domain.feasible(points), self.domain.inputs(points)
        for constraint in self.domain.constraints:
            allowed &= constraint.excess(values) <= 0
        return allowed

    def spans(self, points: Matrix, margin: float = SLACK) -> Mask:
        """Whether each point is within `margin` of every input's range, ignoring constraints."""
        low, high = self.box
        inside = self._unrounded(np.clip(self.unit(points), 0, 1))
        inside = np.where(self._columns(Draws), np.clip(points, low, high), inside)
        return (np.abs(points - inside) <= margin * (high - low)).all(axis=1)

    def tidy(self, points: Matrix) -> Matrix:
        """Round off the last digits, where allowed, so that a run near an edge lies on it."""
        low, high = self.box
        places = DIGITS - np.ceil(np.log10(np.where(high > low, high - low, 1.0))).astype(int)
        short = np.column_stack([x.round(k) for x, k in zip(points.T, places, strict=True)])
        close = np.abs(short - points) <= 10.0**-3 * np.abs(points)
        short = np.where(close & ~self._as_prior, short, points)
        return np.where(self.allows(short)[:, None], short, points)

    @cached_property
    def polytope(self) -> Polytope:
        """The region that the linear constraints allow. It holds the domain, and may equal it."""
        d = self.inputs
        probes = np.random.default_rng(0).random((2 * d + 20, d))
        values = self.domain.inputs(self._unrounded(probes))
        basis, cuts, limits = np.column_stack([probes, np.ones(len(probes))]), [], []
        for constraint in self.domain.constraints:
            excess = constraint.excess(values)
            if not np.isfinite(excess).all() or not np.ptp(excess):
                continue
            plane = np.linalg.lstsq(basis, excess)[0]
            if np.abs(basis @ plane - excess).max() < INSET * np.ptp(excess):
                length = np.linalg.norm(plane[:-1])
                cuts.append(plane[:-1] / length)
                limits.append(-plane[-1] / length - INSET)
        return Polytope(np.reshape(cuts, (len(cuts), d)), np.array(limits))

    @cached_property
    def vertices(self) -> Matrix:
        """The vertices of the polytope that the domain holds, in natural units."""
        if self.inputs > MAX_VERTEX_INPUTS:
            return np.zeros((0, self.inputs))
        points = self.tidy(self.points(self.polytope.vertices()))
        return np.unique(points[self.allows(points)], axis=0)

    def sample(self, n: int, rng: Generator) -> Matrix:
        """Draw n points in the cube: half of them evenly spread, and half from the priors."""
        domain = self.domain
        even = feasible_units(
            domain.constraints, lambda u: domain.inputs(self.points(u)), n // 2, self.inputs, rng
        )
        likely = self.unit(domain.from_unit(domain.sample_unit(n - n // 2, rng)))
        return rng.permutation(np.vstack([even, np.clip(likely, 0, 1)]))

    @cached_property
    def interior(self) -> Matrix:
        """A fixed sample, in the cube. Narrow regions make sampling slow, so it is done once."""
        size = POOL + POOL_PER_INPUT * min(self.inputs, 10)
        return self.kept(self.sample(size, np.random.default_rng(0)))

    @cached_property
    def pool(self) -> Matrix:
        """The interior sample, as many points on faces, and the vertices; or every point."""
        if self._integer.all() and self.domain.discrete.count <= MAX_LISTED:
            return self.kept(self.unit(self.domain.discrete.cells(self.box[0])))
        rng, inside = np.random.default_rng(1), self.interior
        steps = np.minimum(rng.integers(1, int(1.3 * self.inputs) + 1, len(inside)), self.inputs)
        edges = self._last_allowed(inside, self.polytope.onto_faces(inside, steps, rng))
        for columns, _, rows in self._tables:  # every draw, since any may be an outlier
            every = edges[rng.integers(len(edges), size=min(rows.n, MAX_LISTED))]
            every[:, columns[0]] = (np.arange(len(every)) + 0.5) / len(every)
            edges = np.vstack([edges, every])
        return self.kept(np.vstack([self.unit(self.vertices), edges, inside]))

    def around(self, unit: Matrix, rng: Generator, reach: float = 1.0) -> Matrix:
        """A step of random size from each point, in some of its inputs. It may not be allowed."""
        size = reach * MIN_STEP ** rng.random((len(unit), 1))
        chance = rng.random(unit.shape)
        moved = chance <= np.maximum(rng.random((len(unit), 1)) ** 2, chance.min(1, keepdims=True))
        return self.polytope.towards_inside(unit + moved * size * rng.standard_normal(unit.shape))

    def kept(self, unit: Matrix) -> Matrix:
        """The distinct points among these that are allowed, with whole numbers made whole."""
        points = self.points(unit)
        unit = np.where(self._integer | self._columns(Draws), self.unit(points), unit)
        first = np.sort(np.unique(self.unit(points).round(DIGITS), axis=0, return_index=True)[1])
        return unit[first[self.allows(points[first])]]

    def _last_allowed(self, start: Matrix, end: Matrix) -> Matrix:
        """As far from `start` towards `end` as the constraints that are not linear allow."""
        rows, end = np.flatnonzero(~self.allows(self.points(end))), end.copy()
        good, bad = start[rows], end[rows]
        for _ in range(BISECTIONS if len(rows) else 0):
            middle = (good + bad) / 2
            allowed = self.allows(self.points(middle))[:, None]
            good, bad = np.where(allowed, middle, good), np.where(allowed, bad, middle)
        end[rows] = good
        return end

    def _unrounded(self, unit: Matrix) -> Matrix:
        low, high = self.box
        points = np.clip(low + unit * (high - low), low, high)
        if self._as_prior.any() and len(unit):
            points = np.where(self._as_prior, self.domain.from_unit(unit), points)
        return points

    @cached_property
    def _as_prior(self) -> Mask:
        (low, high), names = self.box, self.domain.names
        free = [not any(name in each.names for each in self.domain.constraints) for name in names]
        return (self._columns(Joint) & ~self._integer) | (
            self._columns(LogUniform) & (high > MAX_LINEAR_RATIO * low) & free
        )

    @cached_property
    def _tables(self) -> list[tuple[list[int], Vector, KDTree]]:
        """For each table of draws: its columns, their scales, and its rows in the cube's order."""
        tables = []
        for parameter in self.domain.prior.parameters:
            if isinstance(draws := parameter.distribution, Draws):
                rows = draws.from_unit(
                    (np.arange(len(draws.rows))[:, None] + 0.5) / len(draws.rows)
                )
                scale = np.where(np.ptp(rows, axis=0) > 0, np.ptp(rows, axis=0), 1.0)
                columns = [self.domain.names.index(name) for name in parameter.names]
                tables.append((columns, scale, KDTree(rows / scale)))
        return tables

    @cached_property
    def _integer(self) -> Mask:
        return self.domain.discrete.mask

    def _columns(self, kind: object) -> Mask:
        names = {
            name
            for parameter in self.domain.prior.parameters
            if isinstance(parameter.distribution, kind)  # type: ignore[arg-type]
            for name in parameter.names
        }
        return np.array([name in names for name in self.domain.names])
