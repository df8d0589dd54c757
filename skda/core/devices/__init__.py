"""Where tensors live and run: waiting for a GPU, what one cannot do, and the compiler."""
