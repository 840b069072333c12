"""What a fit is asked afterwards: hypotheses, functions of coefficients and predictions."""
