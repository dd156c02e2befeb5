"""The search-space language: nested Python values to and from mixed-integer vectors."""
