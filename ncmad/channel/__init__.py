"""Fields, transfer matrices, g(H) and the capacity region."""
