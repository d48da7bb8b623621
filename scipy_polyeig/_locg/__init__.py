"""The two preconditioned methods, `locg` and `davidson`, and the safeguards that they share."""
