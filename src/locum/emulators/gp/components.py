"""A Gaussian process on the principal components of many noisy outputs.

Outputs such as a rate at neighbouring ages rise and fall together, but their noise does not. So
a few components hold nearly all the signal. Fitted output by output, every slope would take up
noise; here the many components that hold little else are fitted together, and come out flat.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from locum.emulators.emulator import ErrorGroup, HeldOut, Latent
from locum.emulators.gp.fitting import fit_groups, pilot_responses
from locum.emulators.gp.model import GaussianProcess, load_gp
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import NONE, InputWarp, OutputTransform, candidates
from locum.problem.arrays import Array, Indices, Matrix, Vector

MAX_DISTANCE = 20.0  # root mean square, in standard errors; remoter runs are weighted down to it
VARIANCE_BANDS = (2.0, 8.0, 60.0)  # over the median component's; each band is one group
# The components are found in the same runs, and one that looks flat may hide a faint slope. This
# factor is empirical: the ratio of real to claimed error variance seen in development.
VARIANCE_INFLATION = 1.4


@dataclass(frozen=True)
class Components:
    """Latent outputs are `inner`'s outputs times `mixing`. Every group bears on every output."""

    inner: GaussianProcess
    mixing: Matrix
    transform: OutputTransform
    family: str = "gp"

    @property
    def warp(self) -> InputWarp:
        return self.inner.warp

    @cached_property
    def groups(self) -> list[ErrorGroup]:
        groups = []
        for group in self.inner.groups:
            outputs = np.flatnonzero(self.mixing[group.outputs].any(axis=0))
            mixing = self.mixing[np.ix_(group.outputs, outputs)]
            groups.append(ErrorGroup(outputs, mixing.T @ group.covariance @ mixing))
        return groups

    @cached_property
    def held_out(self) -> HeldOut:
        held = self.inner.held_out
        return replace(
            held, observed=held.observed @ self.mixing, predicted=held.predicted @ self.mixing
        )

    def predict(self, points: Matrix) -> Latent:
        latent = self.inner.predict(points)
        return Latent(latent.mean @ self.mixing, VARIANCE_INFLATION * latent.scale)

    def noise(self, points: Matrix) -> Matrix:
        return self.inner.noise(points)

    def covariance(self, group: int, a: Array, b: Array) -> Array:
        return VARIANCE_INFLATION * self.inner.covariance(group, a, b)

    def gradient(self, points: Matrix) -> Array:
        return self.mixing.T @ self.inner.gradient(points)

    def arrays(self) -> dict[str, Array]:
        return self.inner.arrays() | self.transform.arrays() | {"mixing": self.mixing}


def load_components(arrays: Mapping[str, Array]) -> Components:
    loaded = load_gp(arrays)
    inner = replace(loaded, transform=OutputTransform.none(len(arrays["mixing"])))
    return Components(inner, arrays["mixing"], loaded.transform)


def fit_components(
    points: Matrix,
    outputs: Matrix,
    centre: Vector,
    sd: Vector,
    resolution: Vector,
    remoteness: Vector,
    sampling: Sampling | None = None,
) -> Components:
    """`centre` and `sd` are each output's target; NaN for an output that has none.

    The components are orthogonal in the targets' standard errors, which keeps the posterior's
    density cheap. See `Hyperparameters.slack` for `remoteness`.
    """
    common = partial(_common_transform, outputs=outputs, resolution=resolution)
    responses, _ = pilot_responses(
        points, outputs, resolution, remoteness, sampling or Sampling(), revised=common
    )
    transform, latent, sampling = responses.transform, responses.working, responses.sampling
    varies = np.ptp(outputs, axis=0) > 0
    mixed = np.flatnonzero(np.isfinite(sd) & varies)
    part = transform.take(mixed)
    target = part.inside(centre[mixed], sd[mixed] / 2)
    unit = sd[mixed] / part.slope(target)
    variance, axes = _principal_axes(
        (latent[:, mixed] - target) / unit, sampling.precision(len(latent))
    )

    mixing, components = np.eye(len(sd)), latent.copy()
    mixing[np.ix_(mixed, mixed)] = axes.T * unit
    components[:, mixed] = latent[:, mixed] / unit @ axes
    band = np.searchsorted(VARIANCE_BANDS, variance / max(np.median(variance), 1e-300))
    groups: list[Indices] = [mixed[band == each] for each in np.unique(band)]
    if len(others := np.setdiff1d(np.flatnonzero(varies), mixed)):
        groups.append(others)
    inner = fit_groups(
        responses.points, components, groups, responses.remoteness, sampling, has_faint=True
    )
    return Components(replace(responses, mixing=mixing).conditioned(inner), mixing, transform)


def _common_transform(
    chosen: OutputTransform, outputs: Matrix, resolution: Vector
) -> OutputTransform:
    """If most outputs chose a log or a logit, give all the one that their range allows.

    Noise makes each output's own choice arbitrary, and unlike scales hide what outputs share.
    """
    if (chosen.kinds == NONE).mean() > 0.5:
        return chosen
    kinds, offset = chosen.kinds, chosen.offset
    for option, allowed in candidates(outputs, resolution):
        kinds = np.where(allowed, option.kinds, kinds)
        offset = np.where(allowed, option.offset, offset)
    return OutputTransform(kinds, offset)


def _principal_axes(gaps: Matrix, precision: Vector) -> tuple[Vector, Matrix]:
    size = np.sqrt((gaps**2).mean(axis=1))
    weight = precision / np.maximum(size / max(MAX_DISTANCE, float(np.median(size))), 1) ** 2
    return np.linalg.eigh(np.atleast_2d(np.cov(gaps.T, aweights=weight)))
