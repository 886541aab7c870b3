"""The solve on tensors and integers alone. docs/architecture.md is the guide to this package."""
