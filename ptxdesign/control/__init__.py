"""Design on the Bloch equation: large-tip trains and free waveforms."""
