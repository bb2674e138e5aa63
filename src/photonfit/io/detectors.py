"""A Detector as a small JSON file that people may edit."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from photonfit.detector import Detector, as_detector
from photonfit.errors import InputError
from photonfit.io.atomic import PathLike, as_path, write_text
from photonfit.io.readers.stored import reading
from photonfit.io.saved import load

UNITS = {"gain": "ADU per photon", "offset": "ADU", "read_noise": "ADU"}
_LINE_KEYS = ("line_correlation", "line_axis")
_ANY_UNIT = {"adu", "slope", "gain", "offset", "read", "noise", "in", "and", "for"}
"""The words of a text that gives all the units at once, and gives them rightly."""
_MAX_BYTES = 10**6
"""Far more than a detector file has, so that a recording given by mistake is not read whole."""
_EXAMPLE = '{"gain": 2.2, "offset": 100, "read_noise": 3}'


def write_detector(detector: object, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the detector values and their units as JSON.

    Parameters
    ----------
    detector
        A `Detector`, or a calibration, whose verdict is then written too.
    path
        The file to write.
    overwrite
        Whether to replace what is already there. Otherwise that is an `InputError`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     write_detector(Detector(2.2, 100, 3), f"{folder}/camera.json")
    """
    values = as_detector(detector)
    content: dict[str, Any] = {key: getattr(values, key) for key in UNITS} | {"units": UNITS}
    if values.line_correlation:
        content["line_correlation"] = values.line_correlation
    if values.line_axis != "X":
        content["line_axis"] = values.line_axis
    fit: Any = detector
    if hasattr(fit, "findings"):
        _require_gain(fit.gain.status, "This calibration")
    if hasattr(fit, "source"):
        from photonfit.calibration.summary import verdict

        content |= {"verdict": verdict(fit), "source": fit.source.name}
    write_text(json.dumps(content, indent=2) + "\n", path, overwrite)


def read_detector(path: PathLike) -> Detector:
    """Read the detector values from a file.

    Parameters
    ----------
    path
        A JSON file from `write_detector` or ``photonfit calibrate --json``, or the folder of a
        saved calibration.

    Returns
    -------
    Detector
        The gain, offset, read noise and correlation along the line.

    Raises
    ------
    InputError
        If a value is missing or in another unit, or the gain is undetermined.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     write_detector(Detector(2.2, 100, 3), f"{folder}/camera.json")
    ...     read_detector(f"{folder}/camera.json")
    Detector(gain=2.2, offset=100.0, read_noise=3.0)
    """
    file = as_path(path)
    if file.is_dir():
        fit = load(file)
        _require_gain(fit.gain.status, str(file))
        return fit.detector
    content = _parsed(file)
    if not isinstance(content, dict) or not set(UNITS) <= set(content):
        absent = [key for key in UNITS if not isinstance(content, dict) or key not in content]
        raise InputError(f"{file} has no {' and no '.join(absent)}. It should read: {_EXAMPLE}")
    _require_units(file, content)
    if isinstance(content["gain"], dict):
        _require_gain(content["gain"].get("status"), str(file))
    try:
        lags = content.get("line_correlation") or []
        lags = tuple(map(_number, lags if isinstance(lags, list) else [lags]))
        values = {key: _number(content[key]) for key in UNITS}
        detector = Detector(**values, line_correlation=lags)
    except InputError as error:
        raise InputError(f"In {file}, {error} Write numbers as in {_EXAMPLE}") from None
    axis = content.get("line_axis")
    if axis is None:
        return detector
    try:
        return replace(detector, line_axis=axis.upper() if isinstance(axis, str) else axis)
    except InputError as error:
        raise InputError(f"In {file}, {error}") from None


def _require_units(file: Path, content: dict[str, Any]) -> None:
    """Refuse a file that states other units than `UNITS`.

    Units may stand under `units`, beside a value, or under a key such as `gain_unit`.
    """
    for word in ("unit", "units"):
        stated = content.get(word) or {}
        if isinstance(stated, list) and len(stated) == len(UNITS):
            stated = dict(zip(UNITS, stated, strict=True))
        if not isinstance(stated, dict):
            if set(_unit_words(stated)) - _ANY_UNIT:
                raise InputError(
                    f"{file} gives its units as {stated!r}. Convert the gain to {UNITS['gain']} "
                    "and the rest to ADU."
                )
            stated = {}
        for key, wanted in UNITS.items():
            beside = content[key].get(word) if isinstance(content[key], dict) else None
            for unit in (stated.get(key), content.get(f"{key}_{word}"), beside):
                if unit and _unit_words(unit) != _unit_words(wanted):
                    raise InputError(f"{file} gives {key} in {unit!r}. Convert it to {wanted}.")


def _unit_words(unit: object) -> list[str]:
    """Split a unit into words, with one for ADU and one for ADU per photon or electron."""
    text = " ".join(re.findall(r"[^\W_]+", str(unit).lower().replace("/", " per ")))
    text = re.sub(r"\b(adu|dn|count|gr[ae]y level)s?\b", "adu", text)
    return re.sub(r"\badu per (detected )?(photon|(photo)?electron|e)s?\b", "slope", text).split()


def _require_gain(status: object, source: str) -> None:
    if status == "undetermined":
        raise InputError(
            f"{source} could not tell the gain, so it describes no detector. "
            "Calibrate a recording with a wider range of brightness."
        )


def _parsed(file: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        keys = [_snake_case(key) for key, _ in pairs]
        if twice := [key for key in (*UNITS, *_LINE_KEYS) if keys.count(key) > 1]:
            raise InputError(f"{file} gives {twice[0]} twice. Remove one of the two.")
        return dict(zip(keys, (value for _, value in pairs), strict=True))

    if not file.is_file():
        raise InputError(f"{file} does not exist. Check the name.")
    with reading(file), file.open("rb") as handle:
        raw = handle.read(_MAX_BYTES)
    # Only ASCII matters here, so a code page can do no harm.
    text = raw.decode(json.detect_encoding(raw), "replace")
    # Comment lines and a comma after the last value are not JSON, but their meaning is plain.
    text = re.sub(r"(?m)^[ \t]*(//|#).*", "", text)
    text = re.sub(r",(\s*\})", r"\1", text)
    try:
        return json.loads(text, object_pairs_hook=unique, parse_int=float)
    except (json.JSONDecodeError, RecursionError) as error:
        line = getattr(error, "lineno", 1)
        raise InputError(
            f"{file} is not a detector file: line {line} is not valid JSON. Use straight quotes "
            f"and decimal points, as in {_EXAMPLE}"
        ) from None


def _snake_case(key: str) -> str:
    return re.sub(r"[\s_-]+", "_", key.strip().lower())


def _number(value: Any) -> Any:
    value = value.get("value") if isinstance(value, dict) else value
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
