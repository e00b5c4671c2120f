"""What did the user write, and is it valid? Variables, problem, conditions and goal."""
