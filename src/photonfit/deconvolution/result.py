"""What a deconvolution returns."""

from dataclasses import dataclass

from photonfit.estimate import Finding
from photonfit.inputs import Array, Floats


@dataclass(frozen=True, repr=False, eq=False)
class Deconvolution:
    """A deconvolved image, and how it came about."""

    image: Array
    """float32, in the units of the input. A dask array if it is too large for memory."""
    iterations: int
    """How many were run; the most, if channels stopped at different times."""
    log_likelihood: Floats
    """After each iteration, less that of a perfect fit. Empty for a dask result."""
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        size = " × ".join(map(str, self.image.shape))
        plural = "" if self.iterations == 1 else "s"
        lines = [f"Deconvolution of {size} voxels in {self.iterations} iteration{plural}"]
        return "\n".join(lines + [f"  {finding.message}" for finding in self.findings])
