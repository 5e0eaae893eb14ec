"""The parts of `VARModel`: each class here adds one kind of question to `Parameters`."""
