"""One estimator for each kind of statistic. Start at ``estimator.py``."""
