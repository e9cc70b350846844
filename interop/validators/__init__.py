"""The outside implementations, each a model.Validator."""
