"""Multilevel quasi-Monte Carlo as a rule for a mean, with fitted controls and rare events."""
