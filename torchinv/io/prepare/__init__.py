"""Turns a reader's draft into a window: one module for each step."""
