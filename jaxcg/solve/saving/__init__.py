"""What keeps saved states and pickles readable."""
