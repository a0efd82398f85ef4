"""Exact arithmetic to judge products by, and hard operands to judge them on."""
