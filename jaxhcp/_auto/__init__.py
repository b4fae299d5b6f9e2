"""Every choice that the default solver makes."""
