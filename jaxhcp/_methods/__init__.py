"""How to step. A method knows the horizontal form and the linear system, and no problem kind."""
