"""Which frames of a recording have a steady light."""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.calibration.data.request import FEWEST_FRAMES
from photonfit.errors import InputError
from photonfit.inputs import Bools, Floats, mean_present
from photonfit.noise.frames import steady_runs

_UNLIT = 0.03
"""A frame with less than this share of the specimen's contrast is unlit."""
_SHORTEST_RUN = 0.1
"""A steady run with a smaller share of the frames does not stand for the recording."""
_ENOUGH_SAMPLES = 2**18
"""So many show any step that matters."""


@dataclass(frozen=True)
class Frames:
    """True or False for each frame of the recording."""

    used: Bools
    stepped: Bools
    """The frames that were left out because the light was different."""
    unlit: Bools
    """Those of them that show no specimen."""
    unlit_level: float
    """Their mean in ADU."""


def choose_frames(rows: Floats, allowed: Bools) -> Frames:
    """Return the best run without a step in the light, among the `allowed` of (pixels, frames)."""
    numbers = np.flatnonzero(allowed)
    series = rows[:: max(1, rows.size // _ENOUGH_SAMPLES), numbers].T
    runs = [numbers[run] for run in steady_runs(series)]
    present = np.zeros(len(allowed), bool)
    present[np.concatenate(runs)] = True
    if present.sum() < FEWEST_FRAMES:
        raise InputError(
            f"Too few frames: only {present.sum()} hold finite values, and at least "
            f"{FEWEST_FRAMES} are needed."
        )

    # An unlit run may be the longest, but it has little contrast and little noise.
    best = max(runs, key=lambda run: len(run) * float(np.nanvar(rows[:, run[len(run) // 2]])))
    used = present
    if len(best) >= max(FEWEST_FRAMES, _SHORTEST_RUN * present.sum()):
        used = np.isin(np.arange(len(allowed)), best)
    stepped = present & ~used
    return Frames(used, stepped, *_unlit(rows, used, stepped))


def _unlit(rows: Floats, used: Bools, stepped: Bools) -> tuple[Bools, float]:
    """Return the frames of `stepped` that hardly follow the specimen's image, and their level."""
    if not stepped.any():
        return stepped, math.nan
    image = mean_present(rows[:, used], 1)
    image = np.nan_to_num(image - mean_present(image))
    others = rows[:, stepped]
    levels = mean_present(others, 0)
    is_dim = np.abs(image @ np.nan_to_num(others - levels)) < _UNLIT * (image @ image)
    has_noise = (others > levels).any(axis=0)

    unlit = stepped.copy()
    unlit[stepped] = is_dim & has_noise
    if not unlit.any():
        return unlit, math.nan
    return unlit, float(levels[unlit[stepped]].mean())
