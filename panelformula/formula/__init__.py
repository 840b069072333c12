"""Formula and data in; clean, sorted arrays and a panel index out."""
