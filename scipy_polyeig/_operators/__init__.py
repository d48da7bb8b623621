"""One form for every operator that users pass, and sums and polynomials of operators."""
