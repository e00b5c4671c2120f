"""What did the user write? Variables, problem, goal, fields and first meshes."""
