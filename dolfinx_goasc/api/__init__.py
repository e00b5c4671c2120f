"""From the user's call of ``solve`` to a run, and from its results to warnings."""
