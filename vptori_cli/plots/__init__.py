"""Figures: arrays in, a matplotlib Figure out. No display, pyplot or LaTeX is needed."""
