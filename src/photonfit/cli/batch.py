"""Many files through one command: carry on past those that fail, and end with a table."""

import glob
import json
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Exit

from photonfit.cli import console, options
from photonfit.errors import InputError
from photonfit.io.atomic import require_free, require_writable
from photonfit.io.readers.arrays import is_zarr
from photonfit.io.readers.folders import SeparateRecordings

if TYPE_CHECKING:
    from xarray import DataArray


class Batch:
    """One run of a command. `others` are the files that its options name."""

    def __init__(
        self,
        files: Sequence[Path],
        output: str | None,
        overwrite: bool,
        others: Sequence[Path | str | None] = (),
        *,
        join: bool = False,
        as_json: bool = False,
    ) -> None:
        self.files = [match for file in files for match in _expanded(file)]
        self.output, self.overwrite, self.as_json = output, overwrite, as_json
        self._inputs: set[Path] = set()
        self._protect([*self.files, *others])
        self._joined = self.files if join and len(self.files) > 1 else None
        self.files = self.files[:1] if join else self.files
        self._rows: list[dict[str, str]] = []
        self._objects: list[dict[str, Any]] = []
        self._taken: set[str] = set()
        self._failures = 0

    def run(self, work: Callable[[Path], object]) -> None:
        """`work` on every file, then the table. The exit code is 2 if any of it failed."""
        waiting = deque(self.files)
        while waiting:
            with self.surviving(str(file := waiting.popleft())):
                try:
                    work(file)
                except SeparateRecordings as found:
                    if not found.files or file in found.files:
                        raise
                    console.say(
                        f"{file} holds {len(found.files)} recordings. Each is done by itself."
                    )
                    self.files += found.files
                    self._protect(found.files)
                    waiting.extendleft(reversed(found.files))
        if self.as_json and len(self._rows) > 1:
            print(json.dumps(self._objects, indent=2, allow_nan=False))
        elif self.as_json and self._objects:
            print(json.dumps(self._objects[0], indent=2, allow_nan=False))
        elif len(self._rows) > 1:
            print(console.table(self._rows))
        if self._failures:
            raise Exit(2)

    @contextmanager
    def surviving(self, label: str) -> Iterator[None]:
        """Report an error in this block as one line and one row, and carry on."""
        try:
            yield
        except BrokenPipeError:
            raise
        except Exception as error:  # even a fault of ours should not cost the rest of the batch
            self._failures += 1
            text = console.cause(error)
            console.fail(text if label in text else f"{label}: {text}")
            self._rows.append({"file": label, "failed": text.rpartition(label)[2].strip(": ")})

    def done(
        self, label: object, row: dict[str, str], as_json: dict[str, Any] | None = None
    ) -> None:
        """Add a result to the table."""
        self._rows.append({"file": str(label), **row})
        self._objects += [as_json] if as_json else []

    def source(self, file: Path) -> Path | list[Path]:
        """What to read for a file: with --join, all of them."""
        return self._joined or file

    def opened(self, image: "DataArray") -> "DataArray":
        """Keep any further files that an image is read from safe from being replaced."""
        self._protect(image.attrs.get("files", ()))
        return image

    def target(self, file: Path, label: str, suffix: str = ".ome.tif", many: bool = False) -> Path:
        """Where the result for `file` goes: the output if that names a file, else
        NAME_LABEL.ome.tif in the output folder or beside `file`. Ask before the work."""
        if self.output is not None and _names_a_file(self.output):
            path = Path(self.output)
            if many or len(self.files) > 1:
                raise InputError(f"There are several results, so {path} must be a folder.")
            if not path.suffix.lower().startswith(Path(f"name{suffix}").suffix):
                raise InputError(
                    f"The result is a {suffix} file, so it cannot be named {path.name}."
                )
            self.require_free(path)
            return path
        folder = file.parent if self.output is None else Path(self.output)
        return self.claim(folder, options.stem(file), [f"_{label}{suffix}"])[0]

    def claim(self, folder: Path, stem: str, endings: Sequence[str]) -> list[Path]:
        """Names that no other result of this batch has, and that may be written."""
        stems = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        keys = ((s, str((folder / f"{s}{endings[0]}").absolute()).casefold()) for s in stems)
        stem, key = next(pair for pair in keys if pair[1] not in self._taken)
        self._taken.add(key)
        paths = [folder / f"{stem}{ending}" for ending in endings]
        for path in paths:
            self.require_free(path)
        return paths

    def require_free(self, path: Path, overwrite: bool = False) -> None:
        """Refuse a name that is taken, and whatever the options, one that holds an input."""
        if self._holds_input(path):
            raise InputError(
                f"{path} is the input, or part of it. Choose another name for the result."
            )
        require_writable(path.parent)
        require_free(path, self.overwrite or overwrite, folder=path.suffix == ".zarr")

    def _protect(self, files: Sequence[Path | str | None]) -> None:
        self._inputs |= {Path(os.path.realpath(file)) for file in files if file}

    def _holds_input(self, path: Path) -> bool:
        if not os.path.exists(path):  # noqa: PTH110  Path.exists raises for a name that is too long
            return False
        real = path.resolve()
        # What is read from a plain folder is known file by file, so results may lie beside it.
        return any(
            known.exists()
            and (
                path.samefile(known)
                or real in known.parents
                or (known in real.parents and is_zarr(known))
            )
            for known in self._inputs
        )


def _expanded(file: Path) -> list[Path]:
    """Expand wildcards, which the shells of Windows leave to the program."""
    found = [] if os.path.lexists(file) else sorted(glob.glob(str(file)))  # noqa: PTH207
    return [Path(name) for name in found] or [file]


def _names_a_file(output: str) -> bool:
    """Whether --output names a file. A dot before a number, as in "run_v1.2", is no extension."""
    is_folder = output.endswith(("/", os.sep)) or os.path.isdir(output)  # noqa: PTH112
    return not is_folder and Path(output).suffix[1:2].isalpha()
