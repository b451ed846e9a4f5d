"""What the default model tries, and which of it the runs support."""
