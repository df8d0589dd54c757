"""Recording the tensor operations of a step, to repeat them without the Python around them."""
