"""What the names of a folder's files say: their counters, and any channel that is a word."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from photonfit.axes import letter
from photonfit.io.readers.stored import UNNAMED

_NUMBER = re.compile(r"([0-9]+)")
_WAVES = [
    re.compile(rf"(?:^|_)w(\d{{1,3}}(?=_|$)|\d){name}", re.IGNORECASE)
    for name in (r"((?!_).*?|)(?=(?:_s\d+)?(?:_t\d+)?$)", r"([^_]*)", r"()[^_]*")
]
"""MetaMorph's wavelength. Its name runs to the stage or time, or is one word, or is no name."""
_DYE = re.compile(
    r"(?<![a-z])(?:[a-z]{0,3}[bcgry]fp\d?|dapi|hoechst|fitc|tritc|cy\d(?:\.5)?|m?cherry|m?scarlet"
    r"|(?:td)?tomato|m?neon(?:green)?|venus|j?gcamp\w??\d?[a-z]?|dsred|txred|texasred"
    r"|(?:alexa|af|atto)\d{3}|\d{3}(?-i:nm)|red|green|blue|farred|bf|brightfield|dic|phase|trans"
    r"|donor|acceptor|fret|dna|nuclei|actin|tubulin|mito|membrane|(?:ch|chan|channel)[a-d])"
    r"(?![a-z])",
    re.IGNORECASE,
)
_SPECIMEN = re.compile(
    "(cell|sample|specimen|movie|mov|video|fish|embryo|larva|worm|fly|mouse|animal|neuron|dish|well"
    "|coverslip|slide|field|roi|region|trial|rep|repeat|replicate|exp|experiment|ctrl|control|wt|ko"
    "|treated|untreated|condition|day|bead)s?"
)
_PARTS = ("part", "chunk", "segment")
_LASERS = range(340, 801)
"""Numbers that may be wavelengths in nm."""
_LASERS_APART = 20
"""Laser lines and filters are at least so many nm apart; counters are not."""
_LEAST_FILL = 0.75
"""A counter with this share of its values has lost frames. A sparser one is no frame counter."""
_DAY = 86400
_MOST_DIGITS = 18
"""So many always fit a 64-bit integer."""


@dataclass(frozen=True)
class Name:
    """A file's name, taken apart."""

    path: Path
    words: tuple[str, ...]
    """The text around the numbers, in lower case and without the channel."""
    digits: tuple[str, ...]
    channel: str | None = None
    wave: int = 0

    @property
    def order(self) -> tuple[object, ...]:
        """Natural order: f2 comes before f10."""
        return self.words, tuple(map(int, self.digits)), self.wave, self.channel or ""


@dataclass(frozen=True)
class Count:
    """One number in the names of a family of files."""

    label: str
    """The word before it."""
    values: NDArray[np.int64]
    """By file, with a time of day in seconds."""
    padded: bool

    @property
    def axis(self) -> str:
        levels = np.unique(self.values)
        lines = all(int(n) in _LASERS for n in levels) and np.diff(levels).min() >= _LASERS_APART
        named = "P" if self.label == "s" else letter(self.label)
        return named if named in ("P", "T", "C", "Z") else "C" if lines else UNNAMED

    @property
    def of_specimens(self) -> bool:
        """Whether it counts things that each get a recording of their own."""
        return bool(_SPECIMEN.fullmatch(self.label))

    @property
    def of_parts(self) -> bool:
        """Whether it says that it counts the pieces of one series."""
        return self.label in _PARTS or self.axis == "T"

    @property
    def indices(self) -> NDArray[np.int64]:
        """Each file's index along the axis, with a gap for a missing file where that is plain."""
        levels, ranks = np.unique(self.values, return_inverse=True)
        steps = (self.values - levels[0]) // np.gcd.reduce(np.diff(levels))
        regular = len(levels) >= _LEAST_FILL * (steps.max() + 1)
        return np.asarray(steps if regular and self.axis not in "PC" else ranks, np.int64)

    @property
    def jump(self) -> int | None:
        """The first file after which a number is left out."""
        levels = np.unique(self.values)
        late = np.flatnonzero(np.diff(levels) != np.diff(levels).min())
        return int(np.argmax(self.values == levels[late[0]])) if len(late) else None


def parse(files: Sequence[Path]) -> list[Name]:
    """Take the files' names apart, and sort them in natural order."""
    stems = [_stem(file) for file in files]
    waves = _waves(stems)
    found = _dyes(stems) if len({w[1] for w in waves if w}) < 2 else None
    names = []
    for number, (file, stem) in enumerate(zip(files, stems, strict=True)):
        channel, wave = None, 0
        if found is None and (match := waves[number]):
            stem = stem[: match.start()] + "_" + stem[match.end() :]
            channel, wave = match[2].strip("_- "), int(match[1])
        elif found and (match := found[number]):
            stem, channel = stem[: match.start(1)] + "*" + stem[match.end(1) :], match[1]
        pieces = _NUMBER.split(stem.lower())
        names.append(Name(file, tuple(pieces[::2]), tuple(pieces[1::2]), channel, wave))
    return sorted(names, key=lambda name: name.order)


def counts(family: Sequence[Name]) -> list[Count]:
    """The numbers that tell the files apart. A date or a clock beside a counter is left out."""
    varying = []
    for field, digits in enumerate(zip(*(name.digits for name in family), strict=True)):
        if len(set(map(int, digits))) > 1:
            label = re.search(r"([a-z]*)[^a-z*]*$", family[0].words[field])
            padded = any(len(text) > 1 and text[0] == "0" for text in digits)
            varying.append(Count(label[1] if label else "", _values(digits), padded))
    named = [count for count in varying if count.axis != UNNAMED]
    # Of the others, a counter has fewer gaps than a clock.
    others = sorted(
        (count for count in reversed(varying) if count.axis == UNNAMED),
        key=lambda count: np.ptp(count.values) + 1 - len(np.unique(count.values)),
    )
    for tried in [named, *([*named, count] for count in others)]:
        columns = [[(name.wave, name.channel) for name in family], *(c.values for c in tried)]
        if len(set(zip(*columns, strict=True))) == len(family):
            return [count for count in varying if any(count is kept for kept in tried)]
    return varying


def _stem(file: Path) -> str:
    """The name without its extension, unless that is a number and so a counter."""
    return file.name if file.suffix[1:].isdigit() else re.sub(r"(?i)\.ome$", "", file.stem)


def _values(digits: Sequence[str]) -> NDArray[np.int64]:
    """Read digits as numbers, and times of day (HHMMSS) as seconds that run on past midnight."""
    values = np.array([int(text[-_MOST_DIGITS:]) for text in digits], np.int64)
    hours, minutes, seconds = values // 10000, values // 100 % 100, values % 100
    if {len(text) for text in digits} != {6} or hours.max() > 23 or (minutes > 59).any():
        return values
    if (seconds > 59).any() or not hours.any():
        return values
    clock = 3600 * hours + 60 * minutes + seconds
    overnight = np.diff(np.unique(clock)).max() > _DAY / 2
    return np.asarray(clock + _DAY * (overnight & (clock < _DAY / 2)), np.int64)


def _waves(stems: Sequence[str]) -> list[re.Match[str] | None]:
    """Find MetaMorph's wavelength in each name, by the first form that gives each one name."""
    marked = sum(bool(_WAVES[-1].search(stem)) for stem in stems)
    for form in _WAVES:
        found = [form.search(stem) for stem in stems]
        named = [(match[1], match[2]) for match in found if match]
        if len(named) == marked and len(set(named)) == len(dict(named)):
            break
    return found


def _dyes(stems: Sequence[str]) -> list[re.Match[str] | None] | None:
    """Find the channel in each name; None if the names have none.

    It is the one word in which they differ, if in one of them at least that is a dye or a colour.
    """
    for stem in {_NUMBER.sub("0", stem): stem for stem in stems}.values():
        for dye in _DYE.finditer(stem):
            before, after = (
                r"\d+".join(map(re.escape, _NUMBER.split(text)[::2]))
                for text in (stem[: dye.start()], stem[dye.end() :])
            )
            form = re.compile(rf"{before}([^_\s]+?){after}", re.IGNORECASE)
            found = [form.fullmatch(other) for other in stems]
            seen = Counter(match[1] for match in found if match)
            # A word that is no dye counts only in a series, in which it is about as frequent.
            most = max(seen.values(), default=0)
            words = {w for w, n in seen.items() if _DYE.fullmatch(w) or 2 * n > most > 1}
            kinds = {re.sub(r"\d+", "", word.lower()) for word in words}
            if len({word.lower() for word in words}) > 1 and not any(
                map(_SPECIMEN.fullmatch, kinds)
            ):
                return [match if match and match[1] in words else None for match in found]
    return None
