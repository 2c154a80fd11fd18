"""Which kind of attractor each member reaches. There is one module for each kind."""
