"""Physical constants, and the units that users may name."""

import unicodedata
from collections.abc import Iterable

GAMMA_HZ_PER_T = 42.577478518e6  # the proton's γ/2π (CODATA 2018)
HZ_PER_MT = GAMMA_HZ_PER_T / 1000
LINE_OHMS = 50.0
# The reference voltage plays 180° in 1 ms, which is 500 Hz.
REFERENCE_HZ = 500.0

HZ_PER_B1_UNIT = {"nT/V": GAMMA_HZ_PER_T * 1e-9, "uT/V": GAMMA_HZ_PER_T * 1e-6, "T/V": GAMMA_HZ_PER_T, "Hz/V": 1.0}
B1_UNITS = (*HZ_PER_B1_UNIT, "relative")
HZ_PER_B0_UNIT = {"Hz": 1.0, "rad/s": 1 / 6.283185307179586, "uT": GAMMA_HZ_PER_T * 1e-6, "T": GAMMA_HZ_PER_T}
B0_UNITS = (*HZ_PER_B0_UNIT, "ppm")
ROTATION_SIGNS = {"pulseq": 1, "pauly": -1}

_SYMBOLS = {
    **{"μ": "u", "micro": "u", "nano": "n", "milli": "m", "per": "/", "tesla": "t", "hertz": "hz", "volts": "v"},
    **{"volt": "v", "radians": "rad", "radian": "rad", "degrees": "deg", "degree": "deg", "°": "deg"},
    **{"second": "s", "sec": "s"},
}


def unit_spelt(text: str, units: Iterable[str]) -> str | None:
    """The one of `units` that a file's text means, such as uT for "µT" or "microtesla"."""

    def symbols(words: str) -> str:
        words = "".join(unicodedata.normalize("NFKC", words).lower().split())
        for word, symbol in _SYMBOLS.items():
            words = words.replace(word, symbol)
        return words

    return next((unit for unit in units if symbols(unit) == symbols(text)), None)
