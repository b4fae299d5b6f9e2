"""Rendering of plain values."""
