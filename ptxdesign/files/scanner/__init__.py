"""Pulseq, the Siemens .ini, the scanner file and its frame."""
