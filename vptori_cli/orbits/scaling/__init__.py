"""Scaled variables: the characteristic scale of each quantity, and conversions to and from the user's variables."""
