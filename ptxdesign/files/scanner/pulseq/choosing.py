"""Finds the one pulse to play in a whole sequence, among preparations and dummy repetitions."""

from itertools import pairwise

import numpy as np

from ptxdesign.errors import InputError
from ptxdesign.files.scanner.pulseq.decoding import Decoder

# Sub-pulses lie closer than this, even for water excitation at 1.5 T.
_LONGEST_GAP = 3e-3


def choose_blocks(sequence: Decoder) -> tuple[range, list[str]]:
    """The last excitation on all channels before their first ADC, up to that ADC or the next RF, and notes."""
    blocks = sequence.blocks
    channels = [sequence.channels(block) for block in blocks]
    if not any(channels):
        raise InputError("it holds no RF event. Give a sequence with a pulse.")
    most = max(channels)
    first = channels.index(most)
    readout = next((index for index in range(first, len(blocks)) if blocks[index]["adc"]), len(blocks))
    end = readout + 1 if readout == first else readout
    sounding = [index for index in range(first, end) if channels[index] == most]
    pulses = _pulses(sequence, sounding, readout) if len(sounding) > 1 else [sounding]
    excitations = [pulse for pulse in pulses if sequence.use(blocks[pulse[0]]) in ("excitation", None)]
    chosen = (excitations or pulses)[-1]
    end = next((index for index in range(chosen[-1] + 1, end) if channels[index]), end)

    notes = []
    if end - chosen[0] < len(blocks):
        limit = "the end" if end == len(blocks) else "the first ADC" if end >= readout else "the next pulse"
        notes.append(
            f"played {end - chosen[0]} of {len(blocks)} blocks, from the RF in block {chosen[0] + 1} to {limit}"
        )
    if len(pulses) > 1:
        notes.append(f"left out {len(pulses) - 1} more pulse(s) before the ADC, as dummy repetitions or preparations")
    if fewer := sum(0 < count < most for count in channels[: readout + 1]):
        notes.append(f"left out {fewer} RF event(s) on fewer than {most} channels")
    if len(chosen) > 1:
        notes.append(f"{len(chosen)} RF events follow each other closely, and were played as one pulse")
    return range(chosen[0], end), notes


def _pulses(sequence: Decoder, sounding: list[int], readout: int) -> list[list[int]]:
    """RF blocks in groups. A gap that is long, or could hold the whole readout, lies between two pulses."""
    blocks, first = sequence.blocks, sounding[0]
    starts = np.cumsum([0, *(sequence.duration(block) for block in blocks[first:readout])])
    spans = {index: starts[index - first] + np.array(sequence.rf(blocks[index]).span) for index in sounding}
    uses = {index: sequence.use(blocks[index]) for index in sounding}
    longest = _LONGEST_GAP
    if readout < len(blocks):
        longest = min(longest, starts[-1] + sequence.adc_end(blocks[readout]) - spans[sounding[-1]][1] - 1e-9)
    pulses = [[first]]
    for earlier, later in pairwise(sounding):
        interrupted = any(block["rf"] for block in blocks[earlier + 1 : later])
        if interrupted or uses[earlier] != uses[later] or spans[later][0] - spans[earlier][1] > longest:
            pulses.append([])
        pulses[-1].append(later)
    return pulses
