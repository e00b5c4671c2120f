"""Every solve of a run is shared out, counted and kept here. Start at ``store.py``."""
