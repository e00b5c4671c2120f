"""What is the mean of a function of the parameters, how wrong is it, and where to ask next?

This folder needs NumPy and SciPy only. To *solve* a point is to evaluate the costly function there,
which in a run means a PDE solve. benchmarks/plain_functions.py runs it on plain functions.
"""
