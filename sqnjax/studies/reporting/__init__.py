"""Shows a study as tables, figures and a page."""
