"""`calibrate`: check the input, run the stages, and put the result together."""

from importlib.metadata import version
from pathlib import PurePath
from typing import Any

import numpy as np

from photonfit.axes import (
    axis_index,
    channel_names,
    checked_mask,
    even_step,
    find,
    keys_of,
    pixel_size,
    standard_order,
    time_stamps,
    without,
)
from photonfit.blocks import Job, ProgressCallback, serial_blas
from photonfit.calibration import pipeline
from photonfit.calibration.data.dark import Known, add_dark
from photonfit.calibration.data.request import (
    MOST_PLAIN_EM_SAMPLES,
    Request,
    chosen_frames,
    dark_frames,
    time_first,
)
from photonfit.calibration.findings import uneven_times
from photonfit.calibration.result import MAPS, Calibration, Source, frame_runs
from photonfit.channels import parts, shares
from photonfit.errors import InputError
from photonfit.estimate import Finding
from photonfit.inputs import Bools, attribute, axis_names, number, one_of, whole

ESTIMATORS = ("auto", "likelihood", "variance", "moments")
INITS = ("projection", "douglas-rachford")


@serial_blas()
def calibrate(
    stack: object,
    *,
    time_axis: int | str | None = None,
    frame_interval: float | None = None,
    frames: object = None,
    mask: object = None,
    gain: float | None = None,
    offset: float | None = None,
    read_noise: float | None = None,
    dark: object = None,
    dark_maps: bool | None = None,
    decay: bool | None = None,
    estimator: str = "auto",
    init: str = "projection",
    accelerate: bool = True,
    debias: bool = True,
    max_iterations: int | None = None,
    workers: int | None = None,
    progress: ProgressCallback | None = None,
) -> Calibration:
    """Measure the detector, and each pixel's brightness and bleaching rate, from a time series.

    The model is counts = gain · Poisson(background + brightness · exp(−rate · t)) + offset + read
    noise. The detector is first measured from the noise alone, as by `measure_noise`, and EM
    refines that where the model holds. A recording that fits it badly is no error: read
    `model_holds` and `findings` in the result.

    Parameters
    ----------
    stack
        Raw counts as a NumPy, dask, zarr or xarray array with any number of spatial axes. A lazy
        array is read in pieces, on the active dask.distributed client if there is one.
    time_axis
        By number or name. By default the axis named T, else the first.
    frame_interval
        Seconds. By default the one that `read` found.
    frames
        The frames to use: a slice, their numbers from 0, True and False for each, or text such as
        "0-9, 30-99".
    mask
        The pixels to use, shaped like a frame.
    gain, offset, read_noise
        Values to hold fixed, in ADU per photon, ADU and ADU.
    dark
        Frames taken without light. They give the offset and the read noise.
    dark_maps
        Whether each pixel takes its own offset and noise from `dark`. By default, if they differ.
    decay
        False for a constant brightness. By default the data decides.
    estimator
        "likelihood" is EM, exact for an ideal detector and a still specimen. "variance" takes the
        detector from the noise alone and holds far more widely. "auto" keeps EM where the two
        agree. "moments" stops after the published initialisation. In a recording of more than 17
        million samples the detector values come from 8 million of them; with "likelihood" both
        numbers are eight times as large.
    init, accelerate, debias
        "douglas-rachford", False and False give the published method, which is far slower.
        Plain EM has no background, shared light or bias correction.
    max_iterations
        By default 50 Newton steps, or 100,000 steps of plain EM.
    workers, progress
        The number of threads, and a function that is called with each `Progress`.

    Returns
    -------
    Calibration
        The detector values with their 95% intervals, the maps, and the findings.

    Raises
    ------
    InputError
        If the stack or an option cannot be used.

    Notes
    -----
    The model without its background, the EM, its initialisation and the bounds are published
    [1]_. By default Newton steps on the observed information [2]_ take the place of the M-step.
    Where EM does not hold, the decays are fitted by quasi-likelihood [3]_.

    References
    ----------
    .. [1] A. Jezierska, C. Chaux, J.-C. Pesquet, H. Talbot and G. Engler, "An EM approach for
       time-variant Poisson-Gaussian model parameter estimation", IEEE Transactions on Signal
       Processing 62, 17 (2014). https://doi.org/10.1109/TSP.2013.2283839
    .. [2] T. A. Louis, "Finding the observed information matrix when using the EM algorithm",
       Journal of the Royal Statistical Society B 44, 226 (1982).
       https://doi.org/10.1111/j.2517-6161.1982.tb01203.x
    .. [3] R. W. M. Wedderburn, "Quasi-likelihood functions, generalized linear models, and the
       Gauss-Newton method", Biometrika 61, 439 (1974). https://doi.org/10.1093/biomet/61.3.439

    Examples
    --------
    >>> from photonfit import Detector, simulate
    >>> stack = simulate(np.linspace(5, 150, 2000), 0.01, 200, Detector(2.2, 100, 3), rng=0)
    >>> fit = calibrate(stack)
    >>> round(fit.gain.value, 1), fit.model_holds
    (2.2, True)
    """
    job = Job.create(workers, progress)
    data, axis = time_first(stack, time_axis)
    if frame_interval is None:
        frame_interval = attribute(stack, "frame_interval")
    if frame_interval is not None:
        frame_interval = number(frame_interval, "frame_interval", above=0)
    for name, switch in (("decay", decay), ("dark_maps", dark_maps)):
        if switch is not None and not isinstance(switch, bool | np.bool_):
            raise InputError(f"{name} must be True, False or None, not {switch!r}.")
    if dark_maps and dark is None:
        raise InputError("dark_maps is set, but there are no dark frames. Give them as dark.")
    known = Known(
        None if gain is None else number(gain, "gain", above=0),
        None if offset is None else number(offset, "offset"),
        None if read_noise is None else number(read_noise, "read_noise", at_least=0) ** 2,
    )
    wanted = chosen_frames(frames, len(data))
    options = {
        "frames": None if frames is None else frame_runs(wanted),
        "mask": mask is not None,
        "gain": known.gain,
        "offset": known.offset,
        "read_noise": None if read_noise is None else float(read_noise),
        "dark": dark is not None,
        "dark_maps": None if dark_maps is None else bool(dark_maps),
        "decay": None if decay is None else bool(decay),
        "estimator": one_of(estimator, "estimator", ESTIMATORS),
        "init": one_of(init, "init", INITS),
        "accelerate": bool(accelerate),
        "debias": bool(debias),
        "max_iterations": None
        if max_iterations is None
        else whole(max_iterations, "max_iterations"),
    }
    source, names = _source(stack), keys_of(stack)
    # The same pixels are sampled, and the line is last, in whatever order the axes come.
    order = standard_order(without(names, axis))
    chosen = checked_mask(mask, data.shape[1:], without(names, axis)).transpose(order)
    data = data.transpose(0, *(1 + i for i in order))
    if dark is not None:
        unlit = dark_frames(dark, names, axis)
        if unlit.ndim == data.ndim:
            unlit = unlit.transpose(0, *(1 + i for i in order))
        known = add_dark(known, unlit, chosen, dark_maps, job.part("Reading dark frames", 0, 0.02))
    limit = int(max_iterations or (50 if accelerate else 100_000))
    decay = None if decay is None else bool(decay)
    request = Request(
        data, wanted, chosen, known, decay, estimator, init, bool(accelerate), bool(debias), limit
    )
    if request.plain_em and (samples := int(chosen.sum()) * len(data)) > MOST_PLAIN_EM_SAMPLES:
        raise InputError(
            f"Plain EM is limited to {MOST_PLAIN_EM_SAMPLES:,} samples and this stack has "
            f"{samples:,}. Give a mask, or leave accelerate on."
        )

    with np.errstate(all="ignore"):
        found = pipeline.run(request, job.part(job.stage, 0.02, 1.0))
    job.part("Making the maps").report(1.0)
    found["offset_map"] = found["noise_map"] = None
    if known.own_offset is not None:
        found["offset_map"] = found["offset"].value + known.own_offset
    if known.own_variance is not None:
        variance = found["read_variance"].value + known.own_variance
        found["noise_map"] = np.sqrt(np.maximum(variance, 0))
    for name in MAPS:
        if found[name] is not None:
            found[name] = np.ascontiguousarray(found[name].transpose(np.argsort(order)))
    if frame_interval is None and find(stack, "T") == axis:
        frame_interval, remarks = _from_stamps(stack, found["frames_used"])
        found["findings"] += remarks
    return Calibration(
        **found,
        time_axis=axis,
        frame_interval=frame_interval,
        options=options,
        source=source,
        version=version("napari-photonfit"),
    )


def calibrate_channels(stack: object, **options: Any) -> tuple[Calibration, ...]:
    """Calibrate each channel of a recording by itself.

    Each is fitted as by `calibrate`, which builds on Jezierska and others [1]_.

    Parameters
    ----------
    stack
        An xarray with an axis named C, as from `read`. Without one it is a single channel.
    **options
        Those of `calibrate`. `gain`, `offset` and `read_noise` may be lists with an entry for
        each channel, and `mask` and `dark` may have an axis C or be such lists.

    Returns
    -------
    tuple of Calibration
        One for each channel. Every tool takes it as its detector.

    References
    ----------
    .. [1] A. Jezierska, C. Chaux, J.-C. Pesquet, H. Talbot and G. Engler, "An EM approach for
       time-variant Poisson-Gaussian model parameter estimation", IEEE Transactions on Signal
       Processing 62, 17 (2014). https://doi.org/10.1109/TSP.2013.2283839

    Examples
    --------
    >>> from xarray import DataArray
    >>> from photonfit import Detector, simulate
    >>> light = np.linspace(5, 150, 2000)
    >>> both = [simulate(light, 0.01, 100, Detector(gain, 100, 3), rng=0) for gain in (2, 7)]
    >>> [round(fit.gain.value) for fit in calibrate_channels(DataArray(both, dims=list("CTX")))]
    [2, 7]
    """
    job, fits = Job.create(options.pop("workers", None), options.pop("progress", None)), []
    if options.get("time_axis") is not None and (names := axis_names(stack)):
        options["time_axis"] = names[axis_index(options["time_axis"], stack, "time_axis")]
    for part, share in shares(parts(stack, "C"), job):
        own = dict(options)
        for key in {"gain", "offset", "read_noise", "mask", "dark"} & set(options):
            own[key] = part.entry(own[key], key)
            own[key] = part.of(own[key], key) if axis_names(own[key]) else own[key]
        with part.named_in_errors():
            fits.append(calibrate(part.data, **own, workers=job.workers, progress=share.relay))
    return tuple(fits)


def _source(stack: object) -> Source:
    path, names = attribute(stack, "path"), channel_names(stack)
    name = None if path is None else PurePath(path).name
    return Source(name, axis_names(stack), pixel_size(stack), names[0] if len(names) == 1 else None)


def _from_stamps(stack: object, used: Bools) -> tuple[float | None, tuple[Finding, ...]]:
    """The frames that were used may be evenly spaced although the recording is not."""
    if (stamps := time_stamps(stack)) is None or "frame_interval" in getattr(stack, "attrs", ()):
        return None, ()
    first, last = np.flatnonzero(used)[[0, -1]]
    if (step := even_step(stamps[first : last + 1])) is not None:
        return step, ()
    return None, (uneven_times(np.diff(stamps[first : last + 1])),)
