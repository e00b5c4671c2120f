"""What the formulas show of a goal as a function of the parameters, at no cost in solves."""
