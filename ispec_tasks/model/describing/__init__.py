"""What a model says of itself: its card, its record of training, what it uses, and a row's reasons."""
