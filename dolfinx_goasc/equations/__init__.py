"""What are the functionals at a point of the parameters, and how wrong are they?

``protocols.py`` is all that the controller knows. Each kind of equation has a folder.
"""
