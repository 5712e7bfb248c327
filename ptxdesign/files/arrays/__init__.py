"""Containers (NIfTI, MAT, NumPy, BART, PNG) as named arrays."""
