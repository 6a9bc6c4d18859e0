"""Where x may go: anywhere, or within bounds."""
