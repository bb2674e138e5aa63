"""`photonfit report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from photonfit.cli import console, options


def command(
    saved: Annotated[Path, Argument(metavar="SAVED", help="A saved calibration (.zarr folder).")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The file or folder to write to. By default, beside SAVED."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a saved calibration as a web page."""
    from photonfit import io

    fit = io.load(saved)
    target = options.output_path(saved.resolve(), output, "report", overwrite, ".html")
    io.write_report(fit, target, overwrite=overwrite)
    console.say(f"Wrote {target}")
