"""Spokes for many slices in one TR, under one budget of power and SAR."""
