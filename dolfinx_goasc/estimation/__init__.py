"""How wrong a goal is on one space, and where. It serves any kind of equation."""
