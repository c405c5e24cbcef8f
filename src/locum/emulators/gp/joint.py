"""A Gaussian process for many noisy outputs at once, from runs of unequal size.

    Z    (n, m) the runs' working responses: the link is on the mean, so a zero is an ordinary value
    K    (n, n) the kernel between the runs
    w    (n,) each run's precision, which is in proportion to its size
    B, V (m, m) the covariance between outputs of the response, and of Monte Carlo noise

The model is Z ~ N(0, K ⊗ B + diag(1 / w) ⊗ V). Outputs move together in a few ways and their noise
does not, so B and V differ, and most combinations of the outputs are nearly flat. Shrinking those
is what keeps noise out of the slopes. With √w K √w = U Λ Uᵀ, the rows of Uᵀ √w Z are independent:

    zₗ = √λₗ βₗ + εₗ,    βₗ ~ N(0, B),    εₗ ~ N(0, V).

The runs leave B uncertain, and an estimate of it would hide the error of a weak effect. So B, V
and β are averaged over (`output_covariance.py`). The response is f(x) = Σₗ φₗ(x) βₗ, with
φ(x) = k(x)ᵀ √w U / √Λ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh

from locum.emulators.emulator import ErrorGroup, HeldOut, Latent, prefixed, under_prefix
from locum.emulators.gp.kernels import Hyperparameters
from locum.emulators.gp.output_covariance import Sweep, profile, sample_covariances, series_shapes
from locum.emulators.gp.sheared import ShearedKernel, Spectrum, most_probable
from locum.emulators.link import working_responses
from locum.emulators.transforms import LOG, LOGIT, NONE, InputWarp, OutputTransform
from locum.problem.arrays import Array, Indices, Matrix, Vector

REWEIGHTINGS = 2  # turns of choosing the kernel and settling the working responses
MAX_GROUPS = 6  # of components with a like signal, which share an error's shape
ERROR_RANK = 24  # directions kept of the error that comes from not knowing B
MAX_NOISE_RATIO = 100.0  # between runs of one size, so that no output near zero silences a run


@dataclass(frozen=True)
class Band:
    """Components of the outputs whose errors have one shape, in multiples of their noise."""

    mixing: Matrix  # (components, outputs)
    signal: float  # their variance under B
    diagonal: Vector  # the covariance of β is diag(diagonal) + root rootᵀ
    root: Matrix


@dataclass(frozen=True)
class JointProcess:
    kernel: ShearedKernel
    transform: OutputTransform
    points: Matrix
    basis: Matrix  # √w U / √Λ
    centre: Vector
    weights: Matrix  # of the kernel, in the mean
    bands: tuple[Band, ...]
    run_noise: "RunNoise"
    held_out: HeldOut
    family: str = "gp-joint"

    @property
    def warp(self) -> InputWarp:
        return self.kernel.warp

    @cached_property
    def groups(self) -> list[ErrorGroup]:
        outputs = [np.flatnonzero(band.mixing.any(axis=0)) for band in self.bands]
        mixings = [band.mixing[:, own] for band, own in zip(self.bands, outputs, strict=True)]
        return [ErrorGroup(own, a.T @ a) for own, a in zip(outputs, mixings, strict=True)]

    @cached_property
    def _warped(self) -> Matrix:
        return self.warp(self.points)

    def mean(self, points: Matrix) -> Matrix:
        return self.centre + self.kernel(self.warp(points), self._warped) @ self.weights

    def predict(self, points: Matrix) -> Latent:
        warped = self.warp(points)
        cross = self.kernel(warped, self._warped)
        features = cross @ self.basis
        squares = features**2
        prior = 1 + self.kernel.hyper.trend * (1 + ((warped - 0.5) ** 2).sum(axis=1))
        unseen = np.maximum(prior - squares.sum(axis=1), 0)
        scale = np.empty((len(points), len(self.bands)))
        for g, band in enumerate(self.bands):
            shared = ((features @ band.root) ** 2).sum(axis=1)
            scale[:, g] = band.signal * unseen + squares @ band.diagonal + shared
        return Latent(self.centre + cross @ self.weights, scale)

    def noise(self, points: Matrix) -> Matrix:
        """That of a run of the reference size."""
        return np.repeat(self.run_noise(self.mean(points))[:, None], len(self.bands), axis=1)

    def covariance(self, group: int, a: Array, b: Array) -> Array:
        band, a, b = self.bands[group], self.warp(a), self.warp(b)
        left, right = (self.kernel(x, self._warped) @ self.basis for x in (a, b))
        seen = left * (band.diagonal - band.signal) + left @ band.root @ band.root.T
        return band.signal * self.kernel(a, b) + seen @ right.swapaxes(-1, -2)

    def gradient(self, points: Matrix) -> Array:
        kernel, hyper = self.kernel, self.kernel.hyper
        here, runs = kernel.scaled(self.warp(points)), kernel.scaled(self._warped)
        steepness = kernel.steepness(here, runs)
        pulled = np.stack([steepness @ (self.weights * u[:, None]) for u in runs.T], axis=-1)
        pulled -= (steepness @ self.weights)[:, :, None] * here[:, None]
        curved = pulled @ kernel.shear.T / hyper.lengths
        straight = hyper.trend * self.weights.T @ (self._warped - 0.5)
        return (curved + straight) * self.warp.slope(points)[:, None]

    def pooled(self, points: Matrix, sd: Vector) -> "JointProcess":
        """The same mean with one error group, which is many times quicker to sample through.

        Its error is right on average over `points`, and in its total in latent units of `sd`.
        """
        if len(self.bands) < 2:
            return self
        scale = np.maximum(np.median(self.predict(points).scale, axis=0), 1e-300)
        sizes = np.array([((band.mixing / sd) ** 2).sum() for band in self.bands])
        shares = list(zip(sizes / (sizes @ scale), self.bands, strict=True))
        root = np.hstack([np.sqrt(share) * band.root for share, band in shares])
        band = Band(
            np.vstack(
                [np.sqrt(c) * band.mixing for c, band in zip(scale, self.bands, strict=True)]
            ),
            sum(share * band.signal for share, band in shares),
            np.sum([share * band.diagonal for share, band in shares], axis=0),
            _leading(root),
        )
        total = self.held_out.scale @ sizes[:, None] / (sizes @ scale)
        return replace(self, bands=(band,), held_out=replace(self.held_out, scale=total))

    def arrays(self) -> dict[str, Array]:
        hyper = self.kernel.hyper
        arrays = {
            "kernel": np.array(hyper.kernel),
            "span": hyper.span.stacked(),
            "hyperparameters": hyper.values,
            "shear": self.kernel.shear,
            "points": self.points,
            "basis": self.basis,
            "centre": self.centre,
            "weights": self.weights,
            "usual": self.run_noise.usual,
            "shares": self.run_noise.shares,
            "signals": np.array([band.signal for band in self.bands]),
        }
        for g, band in enumerate(self.bands):
            own = {"mixing": band.mixing, "diagonal": band.diagonal, "root": band.root}
            arrays |= prefixed(f"band{g}", own)
        return arrays | self.transform.arrays() | prefixed("held", self.held_out.arrays())


def load_joint(arrays: Mapping[str, Array]) -> JointProcess:
    span, transform = InputWarp(*arrays["span"]), OutputTransform.load(arrays)
    bands = [
        Band(
            arrays[f"band{g}_mixing"],
            float(s),
            arrays[f"band{g}_diagonal"],
            arrays[f"band{g}_root"],
        )
        for g, s in enumerate(arrays["signals"])
    ]
    hyper = Hyperparameters(str(arrays["kernel"]), span, arrays["hyperparameters"])
    return JointProcess(
        ShearedKernel(hyper, arrays["shear"]),
        transform,
        arrays["points"],
        arrays["basis"],
        arrays["centre"],
        arrays["weights"],
        tuple(bands),
        RunNoise(transform, arrays["usual"], arrays["shares"]),
        HeldOut.load(under_prefix("held", arrays)),
    )


@dataclass(frozen=True)
class RunNoise:
    """How noise on the link scale varies with the mean, for counts: as 1 / (dy/dz).

    All the outputs of a run share one factor, which is averaged over them by `shares`.
    """

    transform: OutputTransform
    usual: Vector  # the latent outputs at which the factor is one
    shares: Vector

    def __call__(self, latent: Matrix) -> Vector:
        ratio = self.transform.slope(self.usual) / np.maximum(self.transform.slope(latent), 1e-300)
        return np.clip(ratio, 1 / MAX_NOISE_RATIO, MAX_NOISE_RATIO) @ self.shares


def fit_joint(
    points: Matrix,
    outputs: Matrix,
    sizes: Vector,
    sd: Vector,
    remoteness: Vector,
    series: Sequence[Indices],
    rng: Generator,
) -> JointProcess:
    """`sizes` are in multiples of the reference size, and `sd` is the error that would matter in
    each output. Each of `series` lists outputs in their order, as by age. See
    `Hyperparameters.slack` for `remoteness`."""
    transform, varies = _link(outputs, sd), np.ptp(outputs, axis=0) > 0
    # Half the smallest count stands in for a zero, but only to start the reweighting.
    totals = np.where(outputs > 0, outputs * sizes[:, None], np.inf).min(axis=0)
    least = np.minimum(totals / sizes[:, None], np.abs(outputs).max(axis=0)) / 2
    working = transform.inside(outputs, least)
    usual = transform(np.average(outputs, axis=0, weights=sizes))
    run_noise = RunNoise(transform, usual, np.full(len(sd), 1 / len(sd)))
    kernel, weight = ShearedKernel.first_guess(points), sizes
    if not varies.any():
        held = HeldOut(points, working, working, np.zeros((len(points), 0)))
        empty = np.zeros((len(points), 0))
        return JointProcess(
            kernel, transform, points, empty, working[0], 0 * working, (), run_noise, held
        )

    for _ in range(REWEIGHTINGS):
        centre = np.average(working, axis=0, weights=weight)
        kernel = most_probable(kernel, points, (working - centre)[:, varies], weight, remoteness)
        spectrum = Spectrum.of(kernel, points, weight, remoteness)
        ratio, variance, _ = profile(spectrum.values, spectrum.rotated(working - centre))
        smooth = partial(spectrum.smoothed, centre, ratio)
        working = working_responses(smooth, outputs, transform, weight, start=working)
        harm = varies * variance * (transform.slope(usual) / sd) ** 2
        run_noise = replace(run_noise, shares=harm / harm.sum())
        weight = sizes / run_noise(smooth(working).fitted)

    centre = np.where(varies, np.average(working, axis=0, weights=weight), working[0])
    spectrum, unit = Spectrum.of(kernel, points, weight, remoteness), np.sqrt(variance[varies])
    rows = spectrum.rotated((working - centre)[:, varies] / unit)
    among = [np.cumsum(varies)[own[varies[own]]] - 1 for own in series]
    shapes = series_shapes(spectrum.values, rows * unit, among) / unit
    sweeps = sample_covariances(spectrum.values, rows, shapes, rng)
    coefficients, bands = _summarise(spectrum.values, sweeps)
    placed = np.eye(len(sd))[varies] * unit[:, None]
    bands = [replace(band, mixing=band.mixing @ placed) for band in bands]
    held = replace(_left_out(spectrum, points, working, centre, bands), natural=outputs)
    weights = spectrum.basis @ coefficients @ placed
    return JointProcess(
        kernel, transform, points, spectrum.basis, centre, weights, tuple(bands), run_noise, held
    )


def _link(outputs: Matrix, sd: Vector) -> OutputTransform:
    """A logit for shares and a logarithm for other positive outputs.

    Noise hides which scale is the more nearly linear, so the range alone decides. The offset, a
    tenth of the error that matters, keeps a mean of zero within reach.
    """
    low, high = outputs.min(axis=0), outputs.max(axis=0)
    kinds = np.where((low < 0) | (low == high), NONE, np.where(high <= 1, LOGIT, LOG))
    return OutputTransform(kinds, np.where(kinds == NONE, 0, sd / 10)).as_link()


def _summarise(values: Vector, sweeps: list[Sweep]) -> tuple[Matrix, list[Band]]:
    """The mean of β, and its covariance: that within the sweeps, plus that between them."""
    noise = np.mean([s.mixing.T @ s.mixing for s in sweeps], axis=0)
    signal, unmixing = eigh(np.mean([s.mixing.T * s.signal @ s.mixing for s in sweeps], 0), noise)
    mixing, mean = unmixing.T @ noise, np.mean([s.mean for s in sweeps], axis=0)
    within = np.mean(
        [s.signal / (1 + np.outer(values, s.signal)) @ (s.mixing @ unmixing) ** 2 for s in sweeps],
        0,
    )
    between = np.stack([(s.mean - mean) @ unmixing for s in sweeps], axis=2) / np.sqrt(len(sweeps))
    signal = np.maximum(signal, 1e-14 * signal[-1])
    level = np.log(signal / signal[0])
    label = np.minimum(MAX_GROUPS * level // max(level[-1], MAX_GROUPS), MAX_GROUPS - 1)
    bands, unit = [], np.sqrt(values)[:, None]
    for own in (label == each for each in np.unique(label)):
        root = between[:, own].reshape(len(values), -1) / np.sqrt(own.sum())
        kept = _leading(root * unit) / unit
        rest = np.maximum((root**2).sum(axis=1) - (kept**2).sum(axis=1), 0)
        bands.append(
            Band(mixing[own], signal[own].mean(), within[:, own].mean(axis=1) + rest, kept)
        )
    return mean, bands


def _leading(root: Matrix) -> Matrix:
    """A root with few columns, for nearly the same covariance."""
    values, axes = np.linalg.eigh(root @ root.T)
    return (axes * np.sqrt(np.maximum(values, 0)))[:, -ERROR_RANK:]


def _left_out(
    spectrum: Spectrum, points: Matrix, working: Matrix, centre: Vector, bands: list[Band]
) -> HeldOut:
    """Each run from the others, with B at its mean (Rasmussen and Williams 2006, eq. 5.12)."""
    mixing = np.vstack([band.mixing for band in bands])
    unit = np.maximum(np.linalg.norm(mixing, axis=0), 1e-300)
    rows = spectrum.rotated((working - centre) / unit @ np.linalg.pinv(mixing / unit))
    predicted, scales, start = working.copy(), [], 0
    for band in bands:
        precision, end = 1 / (1 + band.signal * spectrum.values), start + len(band.mixing)
        variance = 1 / (spectrum.axes**2 @ precision)[:, None]
        predicted -= (
            variance * spectrum.unrotated(precision[:, None] * rows[:, start:end]) @ band.mixing
        )
        scales.append(variance / spectrum.root_weight**2)
        start = end
    return HeldOut(points, working, predicted, np.hstack(scales))
