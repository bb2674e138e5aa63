"""The tables of the E-step and of the information, built once for each model."""

import math
import threading
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from photonfit.calibration.decay.model import Model
from photonfit.calibration.em import table as code_table
from photonfit.calibration.em.e_step import Table, tabulate
from photonfit.calibration.em.information import log_levels, rows_from_products
from photonfit.calibration.em.quadrature import score_products
from photonfit.calibration.em.table import CodeTable
from photonfit.inputs import Floats
from photonfit.likelihood.response import Response

MOST_PHOTONS = 1e7
"""The published likelihood is not computed for brighter samples."""
_NOISE_RANGE = 1e3
"""Nor if the read noise is over so many times larger or smaller than a photon."""
_building = threading.Lock()


def most_photons(model: Model) -> float:
    """Return the level up to which the model's likelihood can be computed."""
    return MOST_PHOTONS if model.detector is None else code_table.MOST_PHOTONS


def is_tractable(model: Model) -> bool:
    """Return whether the model's likelihood can be computed."""
    if not 1 / _NOISE_RANGE < math.sqrt(model.variance) / model.gain < _NOISE_RANGE:
        return False
    if model.detector is None:
        return model.photons < MOST_PHOTONS
    return code_table.resolves(model.detector)


def posterior_table(gain: float, variance: float, photons: float, rows: int) -> Table:
    """Return the published E-step for means of up to `photons`, in at most this many rows."""
    most = 1.5 * photons + 12 * math.sqrt(photons) + 12
    return tabulate(gain * gain / variance, most + 7 * math.sqrt(variance) / gain, rows)


def published_tables(model: Model, photons: float) -> tuple[Table, Floats]:
    """Return the tables of the E-step and of the information for an ideal camera."""
    with _building:
        return _published(model.gain, model.variance, _reach(model, photons), model.table_rows)


def general_tables(model: Model, detector: Response, photons: float) -> tuple[CodeTable, Floats]:
    """Return the tables of the E-step and of the information for any detector."""
    reach = min(_reach(model, photons), code_table.MOST_PHOTONS)
    with _building:
        return _general(model.applied_to(detector), detector, reach)


def _reach(model: Model, photons: float) -> float:
    """Return the model's photons times a power of four, so that most blocks share a table."""
    return model.photons * 4.0 ** max(math.ceil(math.log(photons / model.photons, 4)), 0)


@lru_cache(maxsize=3)
def _published(gain: float, variance: float, photons: float, rows: int) -> tuple[Table, Floats]:
    table = posterior_table(gain, variance, photons, rows)
    return table, rows_from_products(score_products(table, gain, variance, log_levels(photons)))


@lru_cache(maxsize=3)
def _general(response: Response, planned: Response, photons: float) -> tuple[CodeTable, Floats]:
    wanted = log_levels(photons)
    reach = math.exp(wanted[-1])
    table, products = code_table.tabulate(response, planned, reach)
    own = np.log(code_table.row_levels(reach))
    rows = CubicSpline(own, rows_from_products(products))(np.maximum(wanted, own[0]))
    return table, rows
