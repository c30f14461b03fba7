"""From a system's formulas to its derivatives and compiled loops."""
