"""The equation F(u; v) = 0 of a ``NonlinearProblem``, followed along one branch of its roots."""
