"""From each variable's own scale to a standard one, and back."""
