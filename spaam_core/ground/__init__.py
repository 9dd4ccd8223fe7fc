"""What is learnt about the ground, square by square."""
