"""The forms, systems and solutions of a problem on one space, for any kind of equation."""
