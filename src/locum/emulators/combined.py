"""Several emulators side by side, each for some outputs and on some inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from locum.emulators.emulator import Emulator, ErrorGroup, HeldOut, Latent, prefixed, under_prefix
from locum.emulators.transforms import InputWarp, OutputTransform
from locum.problem.arrays import Array, Indices, Matrix, Vector


@dataclass(frozen=True)
class Part:
    emulator: Emulator
    inputs: Indices
    outputs: Indices


@dataclass(frozen=True)
class Combined:
    """Every output is in one part. Errors of different parts are taken to be independent."""

    parts: tuple[Part, ...]
    span: InputWarp
    held_out: HeldOut
    widening: Vector  # multiplies each output's error sd
    reasons: tuple[str, ...] = ()  # why each output has its family
    family: str = "auto"

    @cached_property
    def warp(self) -> InputWarp:
        """Each input's bend in the largest part that uses it."""
        bend = self.span.bend.copy()
        for part in sorted(self.parts, key=lambda part: len(part.outputs)):
            bend[part.inputs] = part.emulator.warp.bend
        return InputWarp(self.span.low, self.span.width, bend)

    @cached_property
    def transform(self) -> OutputTransform:
        return joint_transform(self.parts)

    @cached_property
    def groups(self) -> list[ErrorGroup]:
        return joint_groups(self.parts, self.widening)

    def predict(self, points: Matrix) -> Latent:
        mean, scales = np.empty((len(points), len(self.transform.kinds))), []
        for part in self.parts:
            latent = part.emulator.predict(points[:, part.inputs])
            mean[:, part.outputs] = latent.mean
            scales.append(latent.scale)
        return Latent(mean, np.hstack(scales))

    def noise(self, points: Matrix) -> Matrix:
        return np.hstack([part.emulator.noise(points[:, part.inputs]) for part in self.parts])

    def covariance(self, group: int, a: Array, b: Array) -> Array:
        part, own = [(p, g) for p in self.parts for g in range(len(p.emulator.groups))][group]
        return part.emulator.covariance(own, a[..., part.inputs], b[..., part.inputs])

    def gradient(self, points: Matrix) -> Array:
        gradient = np.zeros((len(points), len(self.transform.kinds), points.shape[1]))
        for part in self.parts:
            own = part.emulator.gradient(points[:, part.inputs])
            gradient[:, part.outputs[:, None], part.inputs] = own
        return gradient

    def arrays(self) -> dict[str, Array]:
        arrays = prefixed("held", self.held_out.arrays()) | {"widening": self.widening}
        arrays["span"] = self.span.stacked()
        arrays["reasons"] = np.array(self.reasons, str)
        arrays["families"] = np.array([part.emulator.family for part in self.parts])
        for k, part in enumerate(self.parts):
            arrays |= prefixed(f"part_{k}", part.emulator.arrays())
            arrays |= {f"inputs_{k}": part.inputs, f"outputs_{k}": part.outputs}
        return arrays


def joint_transform(parts: Sequence[Part]) -> OutputTransform:
    joined = OutputTransform.joined([part.emulator.transform for part in parts])
    return joined.take(np.argsort(np.concatenate([part.outputs for part in parts])))


def joint_groups(parts: Sequence[Part], widening: Vector) -> list[ErrorGroup]:
    groups = []
    for part in parts:
        for group in part.emulator.groups:
            outputs = part.outputs[group.outputs]
            groups.append(group.stretched(outputs, widening[outputs]))
    return groups


def load_combined(
    arrays: Mapping[str, Array], load: Callable[[str, Mapping[str, Array]], Emulator]
) -> Combined:
    """`load` rebuilds a part from its family's name and its arrays."""
    parts = []
    for k, family in enumerate(arrays["families"].tolist()):
        emulator = load(family, under_prefix(f"part_{k}", arrays))
        parts.append(Part(emulator, arrays[f"inputs_{k}"], arrays[f"outputs_{k}"]))
    span, held_out = InputWarp(*arrays["span"]), HeldOut.load(under_prefix("held", arrays))
    reasons = tuple(arrays["reasons"].tolist())
    return Combined(tuple(parts), span, held_out, arrays["widening"], reasons)
