"""Work on traced model functions: their operations, and other ways to evaluate them."""
