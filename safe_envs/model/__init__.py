"""What a user describes: sets, a plant, its noise and its task."""
