"""What a step of the optimizers and of the runner costs."""
