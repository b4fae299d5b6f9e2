"""The horizontal form, which every problem maps to and every method works on."""
