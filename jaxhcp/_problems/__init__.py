"""What to solve. Each kind maps itself to the horizontal form, and the answer back."""
