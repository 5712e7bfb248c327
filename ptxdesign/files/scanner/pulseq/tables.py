"""The text of a Pulseq 1.2 to 1.5 file, as tables with named columns."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.scanner.pulseq.shapes import unpacked
from ptxdesign.files.stored import Damaged
from ptxdesign.sizes import MAX_ARRAY_VALUES

Row = dict[str, float]

_HEADING = re.compile(r"\n[ \t]*(?:\[(\w+)\]|extension[ \t]+(\w+)[ \t]+(\d+))[ \t]*(?![^\n])")
# The columns after the id, each from the minor version that brought them.
_COLUMNS = {
    "BLOCKS": {2: "wait rf x y z adc", 3: "wait rf x y z adc extension", 4: "duration rf x y z adc extension"},
    "RF": {
        2: "amplitude magnitude_id phase_id delay freq phase",
        4: "amplitude magnitude_id phase_id time_id delay freq phase",
        5: "amplitude magnitude_id phase_id time_id centre delay freq_ppm phase_ppm freq phase use",
    },
    "GRADIENTS": {
        2: "amplitude shape_id delay",
        4: "amplitude shape_id time_id delay",
        5: "amplitude first last shape_id time_id delay",
    },
    "TRAP": {2: "amplitude rise flat fall delay"},
    "ADC": {2: "count dwell delay freq phase", 5: "count dwell delay freq_ppm phase_ppm freq phase phase_id"},
    "DELAYS": {2: "delay"},
    "EXTENSIONS": {2: "type reference next"},
}
_UNDERSTOOD = ("RF_SHIMS", "ROTATIONS", "LABELSET", "LABELINC", "TRIGGERS", "DELAYS")


class Tables:
    """Use it inside `reading`. Times are as stored. A row's `use` is the code of its letter."""

    def __init__(self, text: str) -> None:
        _, *parts = _HEADING.split("\n" + re.sub("#.*", "", text))
        self._bodies: dict[str, str] = {}
        self._extension_names: dict[int, str] = {}
        for section, extension, number, body in zip(*[iter(parts)] * 4, strict=True):
            self._bodies[section or f"extension {extension}"] = body
            if extension:
                self._extension_names[int(number)] = extension
        self.minor = self._minor_version()
        self.definitions = {words[0]: " ".join(words[1:]) for words in self._lines("DEFINITIONS")}
        for name in self.definitions.get("RequiredExtensions", "").split():
            if name not in _UNDERSTOOD:
                raise InputError(f"it requires the extension {name}, which is not read. Save the pulse without it.")
        if "BLOCKS" not in self._bodies:
            raise Damaged("it has no [BLOCKS]")
        self._tables: dict[str, dict[int, Row]] = {}
        self._shapes: dict[int, np.ndarray] = {}

    def raster(self, name: str, default: float) -> float:
        seconds = float(self.definitions.get(name, default))
        if not 1e-10 <= seconds <= 1e-2:
            raise ValueError(f"{name} is {seconds:g}, which is no raster in seconds")
        return seconds

    def table(self, section: str) -> dict[int, Row]:
        if section not in self._tables:
            self._tables[section] = dict(self._rows(section))
        return self._tables[section]

    def row(self, section: str, number: float) -> Row:
        if number not in self.table(section):
            raise Damaged(f"[{section}] lacks the entry {number:g} that is played")
        return self.table(section)[int(number)]

    def shape(self, number: float) -> np.ndarray:
        if number not in self._shape_texts:
            raise Damaged(f"it lacks shape {number:g}")
        if (key := int(number)) not in self._shapes:
            count, words = self._shape_texts[key]
            numbers = _numbers(words.split(), f"shape {key}")
            self._shapes[key] = numbers if len(numbers) == count and self.minor >= 4 else unpacked(numbers, count)
        return self._shapes[key]

    def extension(self, block: Row, name: str) -> np.ndarray | None:
        """The numbers of the block's extension of this name, if it has one."""
        link, seen = block.get("extension", 0) if f"extension {name}" in self._bodies else 0, set()
        while link and link not in seen:
            seen.add(link)
            row = self.row("EXTENSIONS", link)
            if self._extension_names.get(int(row["type"])) == name:
                if row["reference"] not in self._extension_rows[name]:
                    raise Damaged(f"{name} lacks the entry {row['reference']:g} that is played")
                return _numbers(self._extension_rows[name][int(row["reference"])], name)
            link = row["next"]
        return None

    @cached_property
    def _extension_rows(self) -> dict[str, dict[int, list[str]]]:
        return {
            name: {int(words[0]): words[1:] for words in self._lines(f"extension {name}")}
            for name in self._extension_names.values()
        }

    @cached_property
    def _shape_texts(self) -> dict[int, tuple[int, str]]:
        _, *parts = re.split(r"shape_id[ \t]+(\d+)\s+num_samples[ \t]+(\d+)", self._bodies.get("SHAPES", ""))
        texts = {int(number): (int(count), words) for number, count, words in zip(*[iter(parts)] * 3, strict=True)}
        if sum(count for count, _ in texts.values()) > MAX_ARRAY_VALUES:
            raise InputError(f"its shapes claim more than the limit of {MAX_ARRAY_VALUES:,} samples. Export it again.")
        return texts

    def _lines(self, section: str) -> list[list[str]]:
        return [words for line in self._bodies.get(section, "").split("\n") if (words := line.split())]

    def _minor_version(self) -> int:
        if not self._bodies:
            raise InputError("it has none of the sections of a Pulseq text file. Check the path.")
        version = {words[0]: words[-1] for words in self._lines("VERSION")}
        major, minor = version.get("major"), version.get("minor")
        if major != "1" or minor not in ("2", "3", "4", "5"):
            stated = f"it is Pulseq {major}.{minor}" if major and minor else "it states no Pulseq version"
            raise InputError(f"{stated}, and 1.2 to 1.5 are read. Save it in one of those.")
        return int(minor)

    def _rows(self, section: str) -> Iterator[tuple[int, Row]]:
        layouts = _COLUMNS[section]
        names = layouts[max(minor for minor in layouts if minor <= self.minor)].split()
        for words in self._lines(section):
            if len(words) > len(names) + 1:
                raise InputError(
                    f"[{section}] has {len(words)} columns where Pulseq 1.{self.minor} has {len(names) + 1}, "
                    "so it is a dialect that is not read. Save it with the official toolbox."
                )
            if len(words) <= len(names):
                raise Damaged(f"a line of [{section}] stops short")
            if names[-1] == "use":
                words[-1] = str(ord(words[-1][0]))
            number, *values = _numbers(words, f"[{section}]").tolist()
            yield int(number), dict(zip(names, values, strict=True))


def _numbers(words: list[str], where: str) -> np.ndarray:
    try:
        numbers = np.array(words, float)
    except ValueError as error:
        raise Damaged(f"{where} holds something that is no number") from error
    if not np.isfinite(numbers).all():
        raise Damaged(f"{where} holds a number that is not finite")
    return numbers
