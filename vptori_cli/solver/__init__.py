"""The Newton step, resolution control and continuation: one engine for every system and method."""
