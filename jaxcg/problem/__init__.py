"""What is minimised, and where x may go."""
