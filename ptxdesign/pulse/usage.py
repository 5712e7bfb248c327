"""What a pulse uses of the scanner's limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ptxdesign.physics.sar import channel_watts, local_sar
from ptxdesign.physics.subject import Subject
from ptxdesign.pulse.request import Conditions
from ptxdesign.pulse.waveform import Pulse


@dataclass(frozen=True)
class Usage:
    """One quantity against its limit. `value` is None if it was not checked, and `limit` if none was given."""

    name: str
    value: float | None
    limit: float | None
    unit: str

    @property
    def share(self) -> float:
        return 0.0 if self.value is None or self.limit is None else self.value / self.limit

    @property
    def broken(self) -> bool:
        return self.share > 1 + 1e-9

    def __str__(self) -> str:
        if self.value is None:
            return f"{self.name} was not checked"
        against = "no limit given" if self.limit is None else f"{self.share:.0%} of {self.limit:g} {self.unit}"
        return f"{self.name} {self.value:.4g} {self.unit} ({against})"


class Usages(NamedTuple):
    gradient: Usage
    slew: Usage
    voltage: Usage
    power: Usage
    sar: Usage

    @property
    def of_rf(self) -> tuple[Usage, ...]:
        return self.voltage, self.power, self.sar

    @property
    def broken(self) -> list[Usage]:
        return [usage for usage in self if usage.broken]


def usage_of(pulse: Pulse, subjects: Sequence[Subject], conditions: Conditions) -> Usages:
    scanner, tr, in_volts = conditions.scanner, conditions.tr, pulse.in_volts
    sars = [local_sar(pulse.rf, pulse.dt, s.vops, tr) for s in subjects if s.vops is not None and tr]
    watts = float(channel_watts(pulse.rf, pulse.dt, tr).max()) if tr and in_volts else None
    return Usages(
        gradient=Usage("gradient", float(np.abs(pulse.gradient).max()), scanner.max_grad, "mT/m"),
        slew=Usage("slew rate", pulse.peak_slew, scanner.max_slew, "T/m/s"),
        voltage=Usage("peak voltage", pulse.peak_volts if in_volts else None, scanner.max_volts, "V"),
        power=Usage("channel power", watts, scanner.max_watts, "W"),
        sar=Usage("local SAR", max(sars, default=None), scanner.max_sar, "W/kg"),
    )
