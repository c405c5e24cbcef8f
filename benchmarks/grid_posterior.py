"""A posterior on a grid, from SciPy's own densities. It shares no code with locum."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class GridPosterior:
    points: pd.DataFrame  # a row for each cell, a column for each axis
    weights: np.ndarray  # they sum to one

    def mean(self, name: str) -> float:
        return float(self.weights @ self.points[name])

    def sd(self, name: str) -> float:
        return float(np.sqrt(self.weights @ (self.points[name] - self.mean(name)) ** 2))

    def probabilities(self, name: str) -> pd.Series:
        """Of each value of a whole-number or categorical axis."""
        return pd.Series(self.weights).groupby(self.points[name]).sum()

    def errors(self, draws: pd.DataFrame) -> tuple[float, float]:
        """The largest error of a mean, in sds, and the largest factor by which an sd is out."""
        names = [n for n in self.points.select_dtypes("number") if n in draws and self.sd(n) > 0]
        shift = max(abs(draws[n].mean() - self.mean(n)) / self.sd(n) for n in names)
        return shift, float(np.exp(max(abs(np.log(draws[n].std() / self.sd(n))) for n in names)))


def midpoints(low: float, high: float, cells: int) -> np.ndarray:
    return low + (high - low) * (np.arange(cells) + 0.5) / cells


def on_grid(
    axes: Mapping[str, np.ndarray], log_density: Callable[[dict[str, np.ndarray]], np.ndarray]
) -> GridPosterior:
    """`log_density` takes a flat array for each axis. Every cell has the same prior mass."""
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    points = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    logs = log_density(points)
    weights = np.exp(logs - logs.max())
    return GridPosterior(pd.DataFrame(points), weights / weights.sum())
