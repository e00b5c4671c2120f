"""What is the solution on one mesh, and how wrong is its goal?"""
