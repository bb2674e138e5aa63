"""Hold the detector values that the user knows."""

from dataclasses import dataclass

from photonfit.noise.transfer import Point


@dataclass(frozen=True)
class Given:
    """Detector values that the user knows. None where a value has to be measured."""

    gain: float | None = None
    offset: float | None = None
    variance: float | None = None
    offset_error: float = 0.0
    variance_error: float = 0.0
    """The standard errors of values that come from dark frames."""

    @property
    def dark(self) -> Point | None:
        """The offset and the read variance, if both are known: a point of the variance line."""
        if self.offset is None or self.variance is None:
            return None
        return self.offset, self.variance
