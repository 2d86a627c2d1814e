"""The risk of a whole region: how much of it is hit at once, and what that costs."""
