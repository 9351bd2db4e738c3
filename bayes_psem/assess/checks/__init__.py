"""Checks of each equation's assumptions, and what would mend it."""
