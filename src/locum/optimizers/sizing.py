"""How many individuals a trial needs, where the search may choose.

The *full size* is that at which one trial's noise equals the targets' errors, in root mean square.
Noise adds its own loss to a trial's, so a trial is smaller only while far more can still be gained.
"""

from dataclasses import dataclass

import numpy as np

from locum.optimizers.loss import CHI2, Loss
from locum.problem.arrays import Vector

# The loss of one trial's noise, as a share of the decrease that is sought. A step then stands two
# sds clear of the noise under χ². A smaller share saves runs and costs individuals.
NOISE_SHARE = 0.25
SURE_RATIO = 2.0  # a judgement: a coarse fit seldom doubles a loss, beyond the errors' own


@dataclass(frozen=True)
class Sizing:
    low: float
    high: float
    reference: float  # the size of a trial whose noise variance the models state
    errors: Vector  # of the targets, in the units of the residuals
    to_beat: float = np.inf  # the least loss elsewhere; a minimum far above it needs no precision

    def full(self, variance: Vector) -> float:
        """The full size, given the variances of a reference trial. It may be out of range."""
        return self.reference * float(np.mean(variance / self.errors**2))

    def within(self, size: float) -> float:
        return float(np.clip(size, self.low, self.high))

    def is_beaten(self, loss: Loss, found: float) -> bool:
        """Whether a loss that was found with small trials is surely above `to_beat`."""
        return found > SURE_RATIO * self.to_beat + float(loss(self.errors))

    def share(self, loss: Loss, decrease: float) -> float:
        """The share of the full size that is enough to find this decrease in the loss."""
        ratio = float(loss(self.errors)) / max(NOISE_SHARE * decrease, 1e-300)
        return min(ratio, 1.0) ** (1 if loss.kind == CHI2 else 2)
