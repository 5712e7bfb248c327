"""Pulseq .seq, with several channels end to end in one RF event (Roos et al., doi:10.1002/mrm.30601).

The text is read and written here rather than by pypulseq, which knows neither RF_SHIMS nor ROTATIONS, never returns
from some truncated files, and takes a second to import. The tests hold both directions to pypulseq and pypulseqpp.
"""
