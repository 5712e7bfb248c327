"""pypulseqpp: a Pulseq reader, writer and simulator that shares no code with ours."""

import pypulseq

_stock_defaults = pypulseq.Opts.default

import pypulseqpp as ppp  # noqa: E402

_stock_defaults.set_as_default()  # importing it changes pypulseq's default rasters for every other test


def read_outside(path):
    sequence = ppp.Sequence()
    sequence.read(str(path))
    return sequence
