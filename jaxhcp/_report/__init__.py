"""Which equations a failed solve left unmet, and which look wrongly written."""
