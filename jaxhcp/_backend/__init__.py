"""What works around JAX and XLA, and checks of settings."""
