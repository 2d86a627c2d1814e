"""The one sum over pairs: parameters give fields, a kernel gives terms, and a loop adds them."""
