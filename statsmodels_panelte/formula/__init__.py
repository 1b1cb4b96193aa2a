"""The formula language: splitting, terms, operators and evaluation."""
