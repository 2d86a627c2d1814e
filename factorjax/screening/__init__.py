"""Finding the faults that real records commonly have: trends, breaks, outliers and twins."""
