"""What the terms of a model add to the cost of a program."""
