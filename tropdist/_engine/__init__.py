"""Training: the step, its schedule, evaluation and the loop around them."""
