"""Linear algebra that knows no model: Cholesky factors, least squares, and a reduced regression."""
