"""Tables of numbers, as people and their tools save them."""
