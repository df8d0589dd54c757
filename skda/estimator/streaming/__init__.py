"""What a filter keeps from call to call, so that single rows are quick. None of it is saved."""
