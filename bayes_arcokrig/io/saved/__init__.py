"""Saved fits. docs/files.md defines the format."""
