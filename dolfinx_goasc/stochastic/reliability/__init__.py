"""Probabilities, quantiles and tail means: statistics that hang on one level set of the goal.

A fit of the functionals is integrated densely, by importance sampling. Solves near the level set
then correct that integral and bound its error. ``rule.py`` shows the steps.
"""
