"""Long checks: `make bench` and `make reproduce`. They write under runs/."""
