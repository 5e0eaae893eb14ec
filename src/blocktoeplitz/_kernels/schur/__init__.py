"""Steps of the recursion: the rotations, their layout, and runs of them."""
