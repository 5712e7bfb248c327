"""What a result records so that it can be repeated."""

import hashlib
import os
import shlex
from dataclasses import asdict
from typing import Any

import numpy as np

from ptxdesign.files.arrays.bart import partner
from ptxdesign.files.arrays.formats import is_path, split_source
from ptxdesign.files.stored import existing_file, reading
from ptxdesign.jobs.inputs import as_list
from ptxdesign.jobs.options import FIELDS, OUTPUT, Options, flag, names_in
from ptxdesign.physics.subject import CoilMaps
from ptxdesign.pulse.scanner import Scanner
from ptxdesign.record import InputFile, Record
from ptxdesign.version import __version__

FILE_OPTIONS = [name for name, option in FIELDS.items() if option.metadata["kind"] == "file" and name != "out"]


def provenance(options: Options) -> Record:
    settings = {
        name: plain(value) for name, value in vars(options).items() if name not in (*FILE_OPTIONS, *names_in(OUTPUT))
    }
    inputs = [
        describe_input(name, source)
        for name in FILE_OPTIONS
        for source in as_list(getattr(options, name), name)
        if source is not None
    ]
    return Record(version=__version__, settings=settings, inputs=inputs)


def describe_input(role: str, source: Any) -> InputFile:
    if is_path(source):
        path, _ = split_source(source)
        parts = [partner(path, ".hdr"), partner(path, ".cfl")] if path.suffix.lower() in (".hdr", ".cfl") else [path]
        digest = hashlib.sha256()
        for part in parts:
            with reading(part, "input"), existing_file(part).open("rb") as file:
                while chunk := file.read(2**20):
                    digest.update(chunk)
        return {"role": role, "source": os.fspath(source), "sha256": digest.hexdigest()}
    if isinstance(source, Scanner):
        return {"role": role, "source": "a Scanner object", "sha256": hashlib.sha256(repr(source).encode()).hexdigest()}
    array = np.ascontiguousarray(source.values if isinstance(source, CoilMaps) else source)
    return {
        "role": role,
        "source": f"an array of shape {array.shape}",
        "sha256": hashlib.sha256(array.tobytes()).hexdigest(),
    }


def command_line(options: Options) -> str | None:
    """The command that repeats a design, unless some input was an array."""
    words = ["ptxdesign", "design"]
    for name, given in options.changed().items():
        kind = FIELDS[name].metadata["kind"]
        if name in names_in(OUTPUT):
            continue
        for value in as_list(given, name) if FIELDS[name].metadata["each"] else [given]:
            if kind == "file" and not is_path(value):
                return None
            text = {"ints": ",", "floats": ",", "sizes": "x"}.get(kind, "").join(map(str, np.ravel(value)))
            words += [flag(name)] if kind == "flag" else [flag(name), text]
    return shlex.join(words)


def plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, Scanner):
        return {name: plain(item) for name, item in asdict(value).items()}
    return np.asarray(value).tolist()
