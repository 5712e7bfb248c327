"""Reads and writes every format, in four wings. What they share lies beside them."""
