"""How a linear system on a finite element space is solved. Nothing here knows a form or a goal."""
